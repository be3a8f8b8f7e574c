"""The path of every lane through a subject's events: intervals, doses, resets and steady states."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._events.dosing import jumps
from .._events.onset import first_time, span
from .._events.timeline import Event, Series, Timeline, timeline
from .._filters.step import Status
from .._gaussian.linalg import with_entry
from .._kernels import fusable, select
from .._linearisation.method import LinearisedFunction
from .._model.problem import Problem
from .._ode.integrator import SolverStats
from .._ode.interval import Inflow, Interval
from .._ode.sde import MonteCarloMethod
from .._tracing.jaxprs import hoisted
from .._validation.errors import Failure
from .integration import Accuracy, NamedStates, integrate_lanes
from .lanes import Laned, Lanes

States = Float[Array, "states lanes"]


class Paths(NamedTuple):
    states: Float[Array, "events states lanes"]  # after each event
    status: Status  # of each lane
    reached: Array  # how many events each lane got through


class _Progress(NamedTuple):
    states: States
    time: Array
    step: Array
    paths: Paths


def lane_timelines(lanes: Lanes, series: Series, starts: Array) -> Laned:
    """The events, and the position of each row among them. Only a lag or a break that varies gives them lanes."""

    def for_lane(problem: Problem, start: Array) -> tuple[Event, Array]:
        line = timeline(problem, series, start, known=True)
        return line.events, jnp.arange(len(series.times)) if line.positions is None else line.positions

    return lanes.map_sparingly(for_lane, starts)


class PathSolver:
    """For one subject's block of lanes, which start from `starts`: the states, then the tracked parameters."""

    def __init__(
        self, lanes: Lanes, method: MonteCarloMethod, series: Series, starts: Array, accuracy: Accuracy
    ) -> None:
        self.lanes = lanes
        self.method = method
        self.series = series
        self.starts = starts
        self.accuracy = accuracy
        self.moving = lanes.problem.states.size

    def solve(self, events: Laned) -> Paths:
        count = self.lanes.count
        length = len(events.arrays.time)
        zeros = jnp.zeros(count)
        status = jax.tree.map(lambda field: jnp.broadcast_to(field, count), Status.sound())
        paths = Paths(jnp.zeros((length, self.moving, count)), status, jnp.full(count, length, jnp.int32))
        time = zeros + first_time(self.lanes.problem, self.series.start)
        start = _Progress(self.starts[: self.moving], time, zeros + jnp.inf, paths)
        is_active = events.arrays.active.reshape(length, -1).any(1)
        first = jnp.argmax(is_active)
        stop = jnp.where(is_active, jnp.arange(1, length + 1), 0).max()
        return lax.fori_loop(first, stop, lambda index, now: self._visit(now, events.at(index), index), start).paths

    def _visit(self, now: _Progress, event: Laned, index: Array) -> _Progress:
        status = now.paths.status
        active = event.arrays.active & (status.failure == Failure.NONE)
        duration = jnp.where(active, event.arrays.time - now.time, 0.0)
        none = jnp.zeros(self.lanes.count, jnp.int32)
        unmoved = now.states, SolverStats(none, now.step, 0 * duration, none)
        states, stats = lax.cond((duration > 0).any(), lambda: self._advance(now, event, duration), lambda: unmoved)
        failure = stats.failure
        if event.arrays.may_jump:
            due = active & (failure == Failure.NONE)
            states, lost = self._jump(states, event, due)
            failure = jnp.where(lost | (due & event.arrays.faulty), Failure.DOSE, failure).astype(jnp.int32)
        fails = failure != Failure.NONE
        failed = status._replace(
            failure=failure, begin=now.time, end=event.arrays.time, reached=now.time + stats.reached
        )
        status = select(fails, failed, status)._replace(steps=status.steps + stats.steps)
        reached = jnp.where(fails, index, now.paths.reached).astype(jnp.int32)
        paths = Paths(with_entry(now.paths.states, index, states), status, reached)
        return _Progress(states, jnp.where(active, event.arrays.time, now.time), stats.step, paths)

    def _advance(self, now: _Progress, event: Laned, duration: Array) -> tuple[States, SolverStats]:
        def interval(problem: Problem, start: Array, event: Event, time: Array, duration: Array) -> Interval:
            inflow = Inflow({state: dosing.flow for state, dosing in event.doses.items()})
            subject = problem.for_subject(start, event.inputs_before)
            begin = self.series.origin + time
            ends = span(problem, self.series.origin, self.series.start, time, event.time)
            return Interval(subject, begin, duration, event.inputs_before, lambda _: inflow, event.is_break, ends)

        context = (self.starts, event, now.time, duration)
        if self.method.reusable_tableau() is None:  # an implicit solver iterates, so each lane goes by itself

            def flow(problem: Problem, states: Array, step: Array, *context: Array) -> tuple[Array, SolverStats]:
                over = interval(problem, *context)  # pyright: ignore
                stood = states[:, None], SolverStats.unstarted(step)
                end, stats = lax.cond(
                    over.duration > 0,
                    lambda: self.method.flow(over, states[:, None], jnp.zeros(()), over.duration, step),
                    lambda: stood,
                )
                return end[:, 0], stats

            states, stats = self.lanes.map_in_turn(flow, now.states, now.step, *context)
            return states, stats._replace(coarse=False)

        def drift(problem: Problem, elapsed: Array, states: NamedStates, *context: Array) -> NamedStates:
            over = interval(problem, *context)  # pyright: ignore
            run, pace = over.clock(over.inside(elapsed), jnp.zeros(self.moving))
            time = over.start + run
            flows = over.inflow(time).flows
            return fusable(lambda: over.problem.drift_by_name(time, states, over.inputs, flows, pace))

        layout = self.lanes.problem.states
        named = {name: jnp.moveaxis(part, 0, -1) for name, part in layout.split(now.states.T).items()}
        field = hoisted(lambda elapsed, states: self.lanes.map(drift, elapsed, states, *context), duration, named)
        named, stats = integrate_lanes(self.method, field, layout, named, duration, now.step, self.accuracy)
        return jnp.concatenate([named[name].reshape(-1, self.lanes.count) for name in layout.names]), stats

    def _jump(self, states: States, event: Laned, due: Array) -> tuple[States, Array]:
        """The states after any bolus, reset or steady state; and the lanes that did not find their steady state."""

        def kinds(problem: Problem, start: Array, event: Event) -> list:
            line = Timeline(self.series, event, None, start, True, {})
            return jumps(problem, self.method, line, event, problem.noise())

        iterative = []

        def flags(problem: Problem, start: Array, event: Event) -> list[Array]:
            possible = kinds(problem, start, event)
            iterative.extend(isinstance(function, LinearisedFunction) for _, function in possible)
            return [flag for flag, _ in possible]

        lost = jnp.zeros_like(due)
        for kind, flag in enumerate(self.lanes.map(flags, self.starts, event)):

            def jumped(
                problem: Problem, start: Array, event: Event, states: Array, due: Array, kind: int = kind
            ) -> Array:
                z = jnp.concatenate([states, start[self.moving :]])
                return lax.cond(due, kinds(problem, start, event)[kind][1], lambda _: states, z)

            mapping = self.lanes.map_in_turn if iterative[kind] else self.lanes.map
            arguments = (jumped, self.starts, event, states, due & flag)
            states = lax.cond((due & flag).any(), lambda go=mapping, on=arguments: go(*on), lambda same=states: same)
            if iterative[kind]:
                lost |= due & flag & ~jnp.isfinite(states).all(0)
        return states, lost
