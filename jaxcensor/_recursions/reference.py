"""The forward pass of a smoother, which may be linearised about a reference path in place of its own estimates."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._description.problem import Inputs, Noise, Problem
from .._gaussian.belief import Affine, Gaussian
from .._gaussian.linalg import factorise
from .._methods.interval import Interval
from .._methods.ode import Span
from .._tuned import matmul, select
from .kalman import GaussianTracker, Memory
from .step import Report, State, compiled_as_one, initial_state, step
from .timeline import Event, Timeline
from .tracker import Outcome, Records, Row, Settings

_SLACK = 0.1  # of the smoothed covariance: noise that is larger than this holds a shot path to its reference


class Path(NamedTuple):
    """The state at t0, and before and after each event's dose; and the noise that takes it there.

    A step's noise is its covariance times the `costate`, so it never leaves the directions that have any.
    """

    start: Float[Array, " size"]
    undosed: Float[Array, "events size"]
    states: Float[Array, "events size"]
    costates: Float[Array, "events 2 size"]  # of the interval, and of the dose


class Reference(NamedTuple):
    path: Path
    covs: Path  # of the first three, for the methods that look at the spread
    used: Array | bool = True  # if not, the pass follows its own estimates
    shot: Array | None = None  # whether to solve the model from the path's start and noise, and follow that instead


class Filtered(NamedTuple):
    start: Memory
    end: State[Memory]
    reports: Report  # for each event
    records: Records
    path: Path | None  # that it followed, if it had a reference

    @property
    def followed(self) -> Path:
        assert self.path is not None
        return self.path


def padded_noise(affine: Affine, size: int) -> Array:
    return jnp.pad(affine.noise, (0, size - len(affine.noise)))


def moved(affine: Affine, point: Array, costate: Array) -> Array:
    """Where a linearised step takes a point, with the noise that this costate stands for."""
    return jnp.concatenate([affine.at(point), point[len(affine.value) :]]) + matmul(
        padded_noise(affine, len(point)), costate
    )


class _About(GaussianTracker):
    def __init__(self, problem: Problem, settings: Settings, about: Gaussian, used: Array | bool) -> None:
        super().__init__(problem, settings)
        self.about, self.used = about, used

    def reference(self, belief: Gaussian) -> Gaussian:
        return select(self.used, self.about, super().reference(belief))


Following = tuple[Memory, Path]  # the belief, and the path at one event, whose `start` is the point now reached


class _Follower:
    """A `GaussianTracker` for one event, linearised about that event's part of the reference."""

    def __init__(self, problem: Problem, settings: Settings, about: Reference) -> None:
        self.problem, self.settings, self.about = problem, settings, about

    def at(self, point: Array, cov: Array) -> GaussianTracker:
        return _About(self.problem, self.settings, Gaussian(point, cov), self.about.used)

    def start(self, inputs: Inputs, seed: Array) -> Following:
        path, covs, _, shot = self.about
        memory = self.at(path.start, covs.start).start(inputs, seed)
        if shot is not None:  # onto the prior's support, which `start` may have curved
            prior = memory.belief.leading(self.problem.size)
            factor, whitener = factorise(prior.cov)
            possible = prior.mean + matmul(factor, matmul(whitener, path.start - prior.mean))
            path = path._replace(start=jnp.where(shot, possible, path.start))
        return memory, path

    def advance(self, both: Following, over: Interval, noise: Noise, step: Array) -> tuple[Following, Span, Affine]:
        (memory, path), (_, covs, _, shot) = both, self.about
        memory, span, affine = self.at(path.start, covs.start).advance(memory, over, noise, step)
        point, costate = path.undosed, path.costates[0]
        if shot is not None:
            if self.problem.has_process_noise:
                whitener = factorise(padded_noise(affine, len(point)) + _SLACK * covs.undosed)[1]
                gap = path.undosed - moved(affine, path.start, costate)
                costate += jnp.where(shot, matmul(whitener.T, matmul(whitener, gap)), 0.0)
            point = jnp.where(shot, moved(affine, path.start, costate), point)
        return (memory, Path(point, point, point, jnp.stack([costate, path.costates[1]]))), span, affine

    def jump(self, both: Following, function: Callable[[Array], Array]) -> tuple[Following, Affine]:
        (memory, path), (wanted, covs, _, shot) = both, self.about
        memory, affine = self.at(path.start, covs.undosed).jump(memory, function)
        point = jnp.where(shot is not None and shot, moved(affine, path.start, path.costates[1]), wanted.states)
        return (memory, path._replace(start=point, states=point)), affine

    def update(self, both: Following, row: Row, noise: Noise) -> Outcome[Following]:
        outcome = self.at(both[1].start, self.about.covs.states).update(both[0], row, noise)
        return Outcome((outcome.belief, both[1]), *outcome[1:])

    def mean(self, both: Following) -> Array:
        return both[1].start

    def identity_records(self, both: Following) -> Records:
        return GaussianTracker(self.problem, self.settings).identity_records(both[0])


def forward_pass(problem: Problem, settings: Settings, line: Timeline, about: Reference | None) -> Filtered:
    """Filter, keeping the records."""
    series, events = line.series, line.events

    def alone() -> Filtered:
        def visit(state: State[Memory], event: Event) -> tuple[State[Memory], tuple[Report, Records]]:
            state, report, records = step(tracker, line, state, event)
            return state, (report, records)

        tracker = GaussianTracker(problem, settings)
        start = initial_state(tracker, series, jnp.zeros(2))
        end, (reports, records) = lax.scan(visit, start, events)
        return Filtered(start.belief, end, reports, records, None)

    def following(about: Reference) -> Filtered:
        def visit(state: State, item: tuple[Event, Path, Path]) -> tuple[State, tuple[Report, Records, Path]]:
            (event, path, covs), (memory, point) = item, state.belief
            tracker = _Follower(problem, settings, about._replace(path=path, covs=covs))
            begun = state._replace(belief=(memory, path._replace(start=point)))
            state, report, records = step(tracker, line, begun, event)
            memory, path = state.belief
            return state._replace(belief=(memory, path.start)), (report, records, path._replace(states=path.start))

        start = initial_state(_Follower(problem, settings, about), series, jnp.zeros(2))
        memory, point = start.belief[0], start.belief[1].start
        path, covs = (each._replace(start=jnp.concatenate([each.start[None], each.states[:-1]])) for each in about[:2])
        end, (reports, records, path) = lax.scan(visit, start._replace(belief=(memory, point)), (events, path, covs))
        return Filtered(memory, State(end.belief[0], *end[1:]), reports, records, path._replace(start=point))

    return compiled_as_one(problem, settings, lambda: alone() if about is None else following(about))
