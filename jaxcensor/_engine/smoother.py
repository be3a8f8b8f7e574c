"""The backward pass, and its iteration.

The state and the remembered readings form a Markov chain, on which each row, with every site that it refits, is a
Gaussian factor. So the ordinary Rauch-Tung-Striebel recursion over that chain smooths censored data too.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.errors import Failure
from .._base.loop import select
from .._description.problem import Problem
from .._gaussian.belief import Gaussian, rows, smooth_back, transform
from .._gaussian.linalg import diagonal, ratio, root
from .._gaussian.sites import Site, cavity, is_reading
from .gaussian import GaussianTracker, Guide, RowRecord
from .series import Series
from .step import Report, State, Status, at_rows, compiled_as_one, initial_state, step
from .timeline import Event, timeline
from .tracker import Marginals, Row, Settings

_FIRST_DAMPING = 0.8


class Pass(NamedTuple):
    status: Status
    reports: Report  # for each event
    path: Gaussian  # the smoothed state before each event, and after the last


def forward_pass(problem: Problem, settings: Settings, series: Series, events: Event, guide: Guide | None) -> Any:
    """Filter, keeping the records. The guide, if any, is a path."""

    def visit(state: State, item: Any) -> tuple[State, Any]:
        event, ends = item
        if guide is None:
            return step(problem, settings, series.origin, state, event)
        before, after = (Guide(guide.used, belief) for belief in ends[:2])
        return step(problem, settings, series.origin, state, event, (before, Guide(guide.used, ends[2]), after))

    def cut(part: Any) -> Any:
        return None if guide is None else jax.tree.map(lambda array: array[part], guide.belief)

    # The path holds two beliefs for each event, before and after its dose, following one at t0.
    ends = None if guide is None else (cut(slice(0, -1, 2)), cut(slice(2, None, 2)), cut(slice(1, None, 2)))
    start = initial_state(problem, settings, series, jnp.zeros(2), guide and Guide(guide.used, cut(0)))
    return start, *lax.scan(visit, start, (events, ends))


def smoothing_pass(problem: Problem, settings: Settings, series: Series, events: Event, guide: Guide | None) -> Pass:
    tracker, size, outputs = GaussianTracker(problem, settings), problem.size, problem.outputs.size
    forward = functools.partial(forward_pass, problem, settings, series, events, guide)
    start, end, (reports, (advanced, jumped, records)) = compiled_as_one(problem, settings, forward)
    carried = size + settings.censoring.slots
    first = tracker.idle(start.belief)[2]
    earlier = jax.tree.map(lambda one, many: jnp.concatenate([one[None], many[:-1]]), first, records)
    last: RowRecord = jax.tree.map(lambda array: array[-1], records)

    def visit(later: Any, item: Any) -> tuple[Any, Any]:
        (joint, sites), (event, over, report, before, transition, jump) = later, item

        def go_back() -> tuple[Gaussian, Array]:
            maps = [transition, jump] if event.boluses else [transition]
            # A reading's last site is the one that the smoothed belief holds, so sites are carried back with it.
            match = before.kept[size:] - size == jnp.arange(len(sites))[:, None]
            source = jnp.where(match.any(1), (match * jnp.arange(carried - size)).sum(1), len(sites))
            final = jnp.where(match.any(1)[:, None], rows(sites, source), before.sites)
            return smooth_back(before.joint, before.kept, maps, joint.leading(carried)), final

        def describe() -> Any:
            own = joint.trailing(outputs)
            mean, variance = cavity(own.mean, diagonal(own.cov), Site.unpack(sites[-outputs:]))
            mean = jnp.where(jnp.isfinite(report.summary.predicted.mean), mean, -jnp.inf)
            row = Row(series.origin + event.time, event.inputs, event.lower, event.upper, jnp.zeros(()))
            belief = joint.leading(size)
            if tracker.bounds is not None:
                belief = select(is_reading(event.lower, event.upper).any(), belief, tracker.confined(belief, False))
            return tracker.summary(tracker.clipped(belief), row, Marginals(mean, root(variance)))

        summary = lax.cond(report.valid, describe, lambda: report.summary)
        # After the last row there is nothing to learn from, and before t0 nothing changes.
        idle = lambda: select(over, (before.joint, before.sites), (joint, sites))  # noqa: E731
        previous = lax.cond(event.active, go_back, idle)
        undosed = transform(previous[0].leading(size), transition)
        return previous, (summary, undosed, joint.leading(size))

    indices = jnp.arange(len(events.active))
    items = (events, indices > jnp.where(events.active, indices, -1).max(), reports, earlier, advanced, jumped)
    backward = functools.partial(lax.scan, visit, (last.joint, last.sites), items, reverse=True)
    (origin, _), (summaries, undosed, smoothed) = compiled_as_one(problem, settings, backward)

    def interleave(head: Array, odd: Array, even: Array) -> Array:
        return jnp.concatenate([head[None], jnp.stack([odd, even], axis=1).reshape(-1, *head.shape)])

    path = jax.tree.map(interleave, origin.leading(size), undosed, smoothed)
    sound = jnp.isfinite(path.mean).all() & ~jnp.isnan(summaries.outputs.sd).any()
    failure = jnp.where((end.status.failure == Failure.NONE) & ~sound, Failure.NOT_FINITE, end.status.failure)
    reports = reports._replace(summary=summaries, valid=reports.valid & (failure == Failure.NONE))
    return Pass(end.status._replace(failure=failure.astype(jnp.int32)), reports, path)


def smooth_series(problem: Problem, settings: Settings, series: Series) -> tuple[Status, Report]:
    """Smooth; then linearise about the smoothed path and smooth again, `settings.passes` times in all.

    This is Gauss-Newton on the whole path. The point of linearisation moves only part of the way to each new path, and
    that part is halved whenever a pass fails or the moves stop shrinking.
    """
    events, positions = timeline(series, problem.breaks(problem.prior()[0], {}))

    def once(guide: Guide | None) -> Pass:
        return smoothing_pass(problem, settings, series, events, guide)

    def iterated() -> Pass:
        length, size = 2 * len(events.time) + 1, problem.size
        blank = Guide(jnp.array(False), Gaussian(jnp.zeros((length, size)), jnp.zeros((length, size, size))))
        compiled = jax.jit(once)
        nothing = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(compiled, blank))

        def iterate(carry: Any, _: None) -> tuple[Any, None]:
            guide, anchor, best, damping, last_move = carry
            new = compiled(guide)
            sound = new.status.failure == Failure.NONE
            variance = lax.stop_gradient(jnp.diagonal(new.path.cov, axis1=1, axis2=2))
            move = ratio(lax.stop_gradient(new.path.mean - guide.belief.mean) ** 2, variance).max()
            move = jnp.where(guide.used, move, jnp.inf)
            damping = jnp.where(~sound | (move > last_move), 0.5 * damping, damping)
            best = select(sound | ~guide.used, new, best)
            anchor = select(guide.used, select(sound, guide.belief, anchor), new.path)
            point = jax.tree.map(lambda old, new: old + damping * (new - old), anchor, best.path)
            return (Guide(guide.used | sound, point), anchor, best, damping, jnp.where(sound, move, last_move)), None

        start = (blank, blank.belief, nothing, jnp.array(_FIRST_DAMPING), jnp.array(jnp.inf))
        return lax.scan(iterate, start, length=settings.passes)[0][2]

    status, reports, _ = once(None) if settings.passes == 1 else iterated()
    return status, at_rows(reports, positions)
