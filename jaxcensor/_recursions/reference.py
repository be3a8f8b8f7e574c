"""The forward pass of a smoother, which may be linearised about a reference path in place of its own estimates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._description.problem import Problem
from .._gaussian.belief import Gaussian
from .._tuned import select
from .kalman import GaussianTracker, Memory, Stage
from .step import Report, State, compiled_as_one, initial_state, step
from .timeline import Event, Series
from .tracker import Records, Settings

Points = dict[Stage, Gaussian]


class Reference(NamedTuple):
    """Beliefs about the state: one at t0, then two for each event, before and after its dose."""

    path: Gaussian
    used: Array | bool = True  # if not, the pass follows its own estimates


class Filtered(NamedTuple):
    start: State[Memory]
    end: State[Memory]
    reports: Report  # for each event
    records: Records


class _Following(GaussianTracker):
    def __init__(self, problem: Problem, settings: Settings, points: Points, used: Array | bool) -> None:
        super().__init__(problem, settings)
        self.points, self.used = points, used

    def reference(self, stage: Stage, belief: Gaussian) -> Gaussian:
        own = super().reference(stage, belief)
        return select(self.used, self.points[stage], own) if stage in self.points else own


def forward_pass(
    problem: Problem, settings: Settings, series: Series, events: Event, about: Reference | None
) -> Filtered:
    """Filter, keeping the records."""

    def cut(places: dict[Stage, slice | int]) -> Points:
        return (
            {stage: jax.tree.map(lambda a, at=at: a[at], about.path) for stage, at in places.items()} if about else {}
        )

    def tracker(points: Points) -> GaussianTracker:
        return _Following(problem, settings, points, about is not None and about.used)

    def visit(state: State[Memory], item: tuple[Event, Points]) -> tuple[State[Memory], tuple[Report, Records]]:
        state, report, records = step(tracker(item[1]), series.origin, state, item[0])
        return state, (report, records)

    def whole() -> Filtered:
        start = initial_state(tracker(cut({"jump": 0})), series, jnp.zeros(2))
        points = cut({"interval": slice(0, -1, 2), "jump": slice(1, None, 2), "row": slice(2, None, 2)})
        end, (reports, records) = lax.scan(visit, start, (events, points))
        return Filtered(start, end, reports, records)

    return compiled_as_one(problem, settings, whole)
