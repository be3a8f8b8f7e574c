"""The step that every verb and every method shares: advance to an event, take its dose, take its row."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.cpu import fused
from .._base.errors import Failure
from .._base.loop import recomputed
from .._description.problem import Noise, Problem
from .._gaussian.sites import is_reading
from .._methods.gaussian import GaussianMethod
from .._methods.interval import Interval
from .._methods.ode import Span
from .._methods.sampling import EnKF, ParticleFilter
from .._methods.sigma import SigmaMethod
from .gaussian import GaussianTracker
from .sampled import EnsembleTracker, ParticleTracker, PathTracker
from .series import Series
from .timeline import Event, first_inputs, timeline
from .tracker import Marginals, Row, Settings, Summary, Tracker

_FUSED_SIZE = 48  # above this many coordinates, arithmetic outweighs dispatch


class Status(NamedTuple):
    """Whether a run failed, and where. Times count from the series' origin."""

    failure: Array
    begin: Array  # of the interval in which it failed
    end: Array
    reached: Array
    steps: Array  # attempted by the solver in all
    coarse: Array  # whether noise was ever added in steps too long for the dynamics


class State(NamedTuple):
    """All that passes from one event to the next."""

    belief: Any
    time: Array
    last_reading: Array  # the time of the last row that held one
    spacing: Array  # a running average of the time between such rows
    step: Array
    noise: Noise
    log_likelihood: Array
    status: Status


class Report(NamedTuple):
    """For each row."""

    summary: Summary
    log_likelihood: Array  # of the rows so far
    noise: Noise | None
    valid: Array  # false for padding, and from a failure on


def make_tracker(problem: Problem, settings: Settings) -> Tracker:
    if isinstance(settings.method, GaussianMethod):
        return GaussianTracker(problem, settings)
    kinds = {EnKF: EnsembleTracker, ParticleFilter: ParticleTracker}
    return kinds.get(type(settings.method), PathTracker)(problem, settings)


def compiled_as_one(problem: Problem, settings: Settings, function: Any) -> Any:
    """`function()`, as one kernel if the problem is small enough to gain by it."""
    small = problem.size + problem.outputs.size + settings.censoring.slots <= _FUSED_SIZE
    if not small or isinstance(method := settings.method, EnKF | ParticleFilter):
        return function()
    return fused(function, len(method.nodes(problem.size)[1]) if isinstance(method, SigmaMethod) else problem.size)


def initial_state(problem: Problem, settings: Settings, series: Series, seed: Array, guide: Any = None) -> State:
    start, zero = jnp.asarray(series.start), jnp.zeros(())
    belief = make_tracker(problem, settings).start(first_inputs(series), seed, guide)
    status = Status(jnp.int32(Failure.NONE), zero, zero, zero, jnp.int32(0), jnp.array(False))
    return State(belief, start, start, zero, zero + jnp.inf, problem.noise(), zero, status)


def step(
    problem: Problem, settings: Settings, origin: Array, state: State, event: Event, guides: Any = None
) -> tuple[State, Any]:
    """Go through one event. Returns the new state, its `Report`, and the tracker's three records.

    `guides` are beliefs to linearise about: at the start of the interval, at its end, and at the row.
    """
    tracker, guides = make_tracker(problem, settings), guides or (None, None, None)
    idle, status = tracker.idle(state.belief), state.status
    active = event.active & (status.failure == Failure.NONE)
    duration = jnp.where(active, event.time - state.time, 0.0)
    interval = Interval(problem, origin + state.time, duration, event.inputs_before, event.infusions, event.is_break)

    def advance() -> Any:
        belief, span, record = tracker.advance(state.belief, interval, state.noise, state.step, guides[0])
        return belief, span._replace(coarse=jnp.asarray(span.coarse)), record

    def stay() -> Any:
        failure = jnp.where(duration < 0, Failure.ORDER, Failure.NONE).astype(jnp.int32)
        return state.belief, Span(failure, state.step, jnp.zeros(()), jnp.int32(0), jnp.array(False)), idle[0]

    # No time passes between events that coincide, but some would if either moved. If that step fails, nothing is lost.
    moves = (active & (duration >= 0)) if problem.differentiated else duration > 0
    belief, (failure, next_step, reached, steps, coarse), advanced = lax.cond(moves, advance, stay)
    failure, jumped = jnp.where(duration == 0, Failure.NONE, failure).astype(jnp.int32), idle[1]
    if event.boluses:
        dosing = [given & ((amount > 0) | problem.differentiated) for given, amount in event.boluses.values()]
        due = active & jnp.stack(dosing).any()
        dose = functools.partial(problem.dosed, u=event.inputs, boluses=event.boluses)
        belief, jumped = lax.cond(due, lambda: tracker.jump(belief, dose, guides[1]), lambda: (belief, idle[1]))

    takes_row = active & event.is_row & (failure == Failure.NONE)
    reads, elapsed = takes_row & is_reading(event.lower, event.upper).any(), event.time - state.last_reading
    spacing = jnp.where(state.spacing > 0, 0.9 * state.spacing + 0.1 * elapsed, elapsed)
    row = Row(origin + event.time, event.inputs, event.lower, event.upper, elapsed)

    @jax.jit  # so that `skip` does not trace it again
    def update(belief: Any) -> Any:
        outcome = tracker.update(belief, row, state.noise, spacing, guides[2])
        return outcome._replace(failure=outcome.failure.astype(jnp.int32))

    def skip(belief: Any) -> Any:
        blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(update, belief))
        return blank._replace(belief=belief, noise=state.noise, failure=failure, record=tracker.idle(belief)[2])

    outcome = lax.cond(takes_row, update, skip, belief)
    log_likelihood = state.log_likelihood + outcome.log_likelihood
    failure = jnp.where(
        (outcome.failure == Failure.NONE) & ~_finite(outcome.summary, log_likelihood),
        Failure.NOT_FINITE,
        outcome.failure,
    )
    where = lax.stop_gradient((state.time, event.time, state.time + reached))
    kept = (jnp.where(active, new, old) for new, old in zip((failure.astype(jnp.int32), *where), status))
    state = State(
        outcome.belief,
        jnp.where(active, event.time, state.time),
        jnp.where(reads, event.time, state.last_reading),
        jnp.where(reads, spacing, state.spacing),
        next_step,
        outcome.noise,
        log_likelihood,
        Status(*kept, status.steps + steps, status.coarse | coarse),  # pyright: ignore
    )
    noise, valid = None if settings.adapt is None else state.noise, takes_row & (failure == Failure.NONE)
    return state, (
        Report(outcome.summary, log_likelihood + outcome.provisional, noise, valid),
        (advanced, jumped, outcome.record),
    )


def _finite(summary: Summary, log_likelihood: Array) -> Array:
    outputs: Marginals = summary.outputs
    return jnp.isfinite(sum(summary.state).sum() + outputs.sd.sum() + log_likelihood) & (outputs.mean < jnp.inf).all()  # pyright: ignore


def at_rows(tree: Any, positions: Array | None) -> Any:
    """From one entry for each event to one for each row."""
    return tree if positions is None else jax.tree.map(lambda array: array[positions], tree)


def run(
    problem: Problem, settings: Settings, series: Series, seed: Array, state: State | None = None
) -> tuple[State, Report]:
    """Go through a series, from the prior or from where an earlier run stopped."""
    start = initial_state(problem, settings, series, seed) if state is None else state
    centre = make_tracker(problem, settings).centre(start.belief)
    events, positions = timeline(series, problem.breaks(centre, first_inputs(series)))

    def visit(state: State, event: Event) -> tuple[State, Report]:
        state, (report, _) = step(problem, settings, series.origin, state, event)
        return state, report

    end, reports = compiled_as_one(problem, settings, lambda: lax.scan(recomputed(visit), start, events))
    return end, at_rows(reports, positions)
