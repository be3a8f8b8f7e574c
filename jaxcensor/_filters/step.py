"""The step that every verb and every method shares: advance to an event, take its dose, take its row."""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array

from .._arrays import AnyArray, namespace
from .._censoring.sites import is_reading
from .._events.dosing import inflow, jumps
from .._events.onset import first_time, span
from .._events.timeline import Event, Series, Timeline, first_inputs
from .._gaussian.belief import Affine
from .._kernels import fused, recomputed, uses_cpu_kernels, zeros_like_result
from .._linearisation.sigma_points import SigmaMethod
from .._model.problem import Noise, Problem
from .._ode.integrator import SolverStats
from .._ode.interval import Interval
from .._validation.errors import Failure
from .interface import Belief, Estimator, Records, Row, RowUpdate, Settings, Summary

Tree = TypeVar("Tree")
FUSED_SIZE = 48  # above this many coordinates, arithmetic outweighs dispatch
_SPACING_WEIGHT = 0.1  # of the latest time between readings, in their running average


class Status(NamedTuple):
    """Whether a run failed, and where. Times count from the series' origin."""

    failure: Array
    begin: Array  # of the interval in which it failed
    end: Array
    reached: Array
    steps: Array  # attempted by the solver in all
    coarse: Array  # whether noise was ever added in steps too long for the dynamics
    converged: Array  # whether the smoother's passes settled

    @classmethod
    def sound(cls) -> "Status":
        """That of a run that has not begun."""
        failure = jnp.int32(Failure.NONE)
        begin, end, reached = jnp.zeros(3)
        return cls(failure, begin, end, reached, steps=jnp.int32(0), coarse=jnp.array(False), converged=jnp.array(True))

    def located(self, origin: AnyArray) -> AnyArray:
        """Along a last axis: the failure, then its three times on the user's clock."""
        columns = [self.failure, self.begin + origin, self.end + origin, self.reached + origin]
        return namespace(columns).stack(columns, -1)


class State(NamedTuple, Generic[Belief]):
    """All that passes from one event to the next."""

    belief: Belief
    time: Array
    last_reading: Array  # the time of the last row that held one
    spacing: Array  # a running average of the time between such rows
    step: Array  # for the solver to try first; infinite until it has taken one
    noise: Noise
    log_likelihood: Array
    status: Status

    @staticmethod
    def first(belief: Tree, problem: Problem, series: Series) -> "State[Tree]":
        start = jnp.asarray(series.start)
        zero = jnp.zeros(())
        return State(
            belief,
            time=first_time(problem, start),
            last_reading=start,
            spacing=zero,
            step=zero + jnp.inf,
            noise=problem.noise(),
            log_likelihood=zero,
            status=Status.sound(),
        )


class Report(NamedTuple):
    """For each row."""

    summary: Summary
    log_likelihood: Array  # of the rows so far
    noise: Noise | None
    valid: Array  # false for padding, and from a failure on


Extra = TypeVar("Extra")
Collected = TypeVar("Collected")
# From the state, the event and that event's extra input: the estimator to use, and the state and event to give it.
Enter = Callable[[State, Event, Extra], tuple[Estimator, State, Event]]


def scan_events(
    enter: Enter[Extra],
    line: Timeline,
    start: State,
    keep: Callable[[State, Report, Records], Collected],
    extras: Extra = None,
) -> tuple[State, Collected]:
    """The one time loop: `step` through every event. Returns the last state, and what `keep` takes after each event.

    `extras` has a leading axis of events. Reverse mode runs each step again in place of storing it.
    """

    def visit(state: State, item: tuple[Event, Extra]) -> tuple[State, Collected]:
        estimator, state, event = enter(state, *item)
        state, report, records = step(estimator, line, state, event)
        return state, keep(state, report, records)

    return lax.scan(recomputed(visit), start, (line.events, extras))


def always(estimator: Estimator) -> Enter[None]:
    """For `scan_events`, where one estimator serves every event."""
    return lambda state, event, _: (estimator, state, event)


def initial_state(estimator: Estimator[Belief], series: Series, seed: Array) -> State[Belief]:
    return State.first(estimator.start(first_inputs(series), seed), estimator.problem, series)


def step(
    estimator: Estimator[Belief], line: Timeline, state: State, event: Event
) -> tuple[State[Belief], Report, Records]:
    """Go through one event."""
    problem = estimator.problem
    origin = line.series.origin

    active = event.active & (state.status.failure == Failure.NONE)
    duration = jnp.where(active, event.time - state.time, 0.0)
    infusions = inflow(problem, line, event, state.time)
    ends = span(problem, origin, line.series.start, state.time, event.time)
    interval = Interval(problem, origin + state.time, duration, event.inputs_before, infusions, event.is_break, ends)
    belief, stats, transition = _advance(estimator, state, interval, active)

    arrived = active & (stats.failure == Failure.NONE)
    belief, jump, jump_failure = _jump(estimator, line, belief, event, state.noise, arrived)
    stats = stats._replace(failure=jnp.maximum(stats.failure, jump_failure))

    takes_row = active & event.is_row & (stats.failure == Failure.NONE)
    has_reading = takes_row & is_reading(event.lower, event.upper).any()
    elapsed = event.time - state.last_reading
    spacing = jnp.where(state.spacing > 0, (1 - _SPACING_WEIGHT) * state.spacing + _SPACING_WEIGHT * elapsed, elapsed)
    row = Row(origin + event.time, event.inputs, event.lower, event.upper, elapsed, spacing)
    outcome = _update(estimator, belief, row, state.noise, takes_row)

    log_likelihood = state.log_likelihood + outcome.log_likelihood
    failure = jnp.where(takes_row, outcome.failure, stats.failure)
    not_finite = (failure == Failure.NONE) & ~_is_finite(outcome.summary, log_likelihood)
    failure = jnp.where(not_finite, Failure.NOT_FINITE, failure).astype(jnp.int32)
    state = State(
        status=_next_status(state, event, stats, failure, active),
        belief=outcome.belief,
        time=jnp.where(active, event.time, state.time),
        last_reading=jnp.where(has_reading, event.time, state.last_reading),
        spacing=jnp.where(has_reading, spacing, state.spacing),
        step=stats.step,
        noise=outcome.noise,
        log_likelihood=log_likelihood,
    )
    noise = None if estimator.settings.adapt is None else state.noise
    valid = takes_row & (failure == Failure.NONE)
    report = Report(outcome.summary, log_likelihood + outcome.provisional, noise, valid)
    return state, report, Records(transition, jump, outcome.record)


def _next_status(state: State, event: Event, stats: SolverStats, failure: Array, active: Array) -> Status:
    """No event is active after a failure, so the first failure and its times are the ones that remain."""
    status = state.status
    begin, end, reached = lax.stop_gradient((state.time, event.time, state.time + stats.reached))
    return status._replace(
        failure=jnp.where(active, failure, status.failure),
        begin=jnp.where(active, begin, status.begin),
        end=jnp.where(active, end, status.end),
        reached=jnp.where(active, reached, status.reached),
        steps=status.steps + stats.steps,
        coarse=status.coarse | stats.coarse,
    )


def _advance(
    estimator: Estimator, state: State[Belief], over: Interval, due: Array
) -> tuple[Belief, SolverStats, Affine | None]:
    def move() -> tuple[Belief, SolverStats, Affine | None]:
        belief, stats, transition = estimator.advance(state.belief, over, state.noise, state.step)
        failure = jnp.where(over.duration == 0, Failure.NONE, stats.failure).astype(jnp.int32)
        return belief, stats._replace(failure=failure, coarse=jnp.asarray(stats.coarse)), transition

    def stay() -> tuple[Belief, SolverStats, Affine | None]:
        failure = jnp.where(over.duration < 0, Failure.ORDER, Failure.NONE).astype(jnp.int32)
        stats = SolverStats.unstarted(state.step)._replace(failure=failure)
        return state.belief, stats, estimator.identity_records(state.belief).transition

    if over.problem.differentiated:
        # No time passes between events that coincide, but some would if either moved. If that step fails, no harm.
        return lax.cond(due & (over.duration >= 0), move, stay)
    return lax.cond(over.duration > 0, move, stay)


def _jump(
    estimator: Estimator[Belief], line: Timeline, belief: Belief, event: Event, noise: Noise, due: Array
) -> tuple[Belief, Affine | None, Array]:
    """The belief after the event's dose or reset, that jump linearised, and any failure."""
    identity = estimator.identity_records(belief).jump
    if not event.may_jump:
        return belief, identity, jnp.int32(Failure.NONE)
    kinds = jumps(estimator.problem, estimator.settings.method, line, event, noise)
    chosen = due * sum(number * kind.due for number, kind in enumerate(kinds, 1))  # 0 for none
    in_kernel = uses_cpu_kernels() and is_fused(estimator.problem, estimator.settings)

    def stay() -> tuple[Belief, Affine | None]:
        return belief, identity

    def branch(number: int, function: Callable[[Array], Array]) -> tuple[Belief, Affine | None]:
        if in_kernel:  # which takes a batch one series at a time
            return estimator.jump(belief, function)
        # Under `vmap` a switch runs every branch. This condition is one for the whole batch, so it does skip.
        return lax.cond(unvmap_any(chosen == number), lambda: estimator.jump(belief, function), stay)

    branches = [functools.partial(branch, number, kind.function) for number, kind in enumerate(kinds, 1)]
    moved, jump = lax.switch(chosen, [stay, *branches])
    # The kinds after the bolus give NaN to say that they failed, as a steady state does if there is none.
    unsolved = (chosen > 1) & ~jnp.isfinite(estimator.mean(moved)).all()
    failure = jnp.where((due & event.faulty) | unsolved, Failure.DOSE, Failure.NONE)
    return moved, jump, failure.astype(jnp.int32)


def _update(estimator: Estimator[Belief], belief: Belief, row: Row, noise: Noise, due: Array) -> RowUpdate[Belief]:
    @jax.jit  # so that `skip` does not trace it again
    def update(belief: Belief) -> RowUpdate[Belief]:
        outcome = estimator.update(belief, row, noise)
        return outcome._replace(failure=outcome.failure.astype(jnp.int32))

    def skip(belief: Belief) -> RowUpdate[Belief]:
        blank = zeros_like_result(update, belief)
        return blank._replace(belief=belief, noise=noise, record=estimator.identity_records(belief).row)

    return lax.cond(due, update, skip, belief)


def _is_finite(summary: Summary, log_likelihood: Array) -> Array:
    total = summary.state.mean.sum() + summary.state.sd.sum() + summary.outputs.sd.sum() + log_likelihood
    return jnp.isfinite(total) & (summary.outputs.mean < jnp.inf).all()


def at_rows(tree: Tree, positions: Array | None) -> Tree:
    """From one entry for each event to one for each row."""
    return tree if positions is None else jax.tree.map(lambda array: array[positions], tree)


def is_fused(problem: Problem, settings: Settings) -> bool:
    """Whether the problem is small enough to gain by being compiled as one kernel."""
    small = problem.size + problem.outputs.size + settings.censoring.slots <= FUSED_SIZE
    return small and not settings.method.has_members


def compiled_as_one(problem: Problem, settings: Settings, function: Callable[[], Tree]) -> Tree:
    """`function()`, as one kernel if the problem is small enough to gain by it."""
    if not is_fused(problem, settings):
        return function()
    method = settings.method
    lanes = problem.size
    if isinstance(method, SigmaMethod):
        _, weights = method.nodes(problem.size)
        lanes = len(weights)
    return fused(function, lanes)
