"""The backward pass, and its iteration.

The state and the remembered readings form a Markov chain, on which each row, with every site that it refits, is a
Gaussian factor. So the ordinary Rauch-Tung-Striebel recursion over that chain smooths censored data too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.errors import Failure
from .._description.problem import Problem
from .._gaussian.belief import Gaussian, rows, smooth_back, transform
from .._gaussian.linalg import diagonal, ratio, root
from .._gaussian.sites import Site, cavity, is_reading
from .._tuned import select, zeros_like_result
from .kalman import GaussianTracker
from .reference import Reference, forward_pass
from .step import Report, Status, at_rows, compiled_as_one
from .timeline import Event, Series, timeline
from .tracker import Marginals, Row, RowRecord, Settings, Summary

_FIRST_DAMPING = 0.8


class Pass(NamedTuple):
    status: Status
    reports: Report  # for each event
    path: Gaussian  # the smoothed state before each event, and after the last


class _Search(NamedTuple):
    about: Reference
    anchor: Gaussian  # the last path about which a pass was sound
    best: Pass
    damping: Array
    move: Array


def smoothing_pass(
    problem: Problem, settings: Settings, series: Series, events: Event, about: Reference | None
) -> Pass:
    tracker, size, outputs = GaussianTracker(problem, settings), problem.size, problem.outputs.size
    start, end, reports, (advanced, jumped, records) = forward_pass(problem, settings, series, events, about)
    carried = size + settings.censoring.slots
    first = tracker.identity_records(start.belief).row
    earlier = jax.tree.map(lambda one, many: jnp.concatenate([one[None], many[:-1]]), first, records)
    last: RowRecord = jax.tree.map(lambda array: array[-1], records)

    def visit(later: tuple[Gaussian, Array], item: tuple) -> tuple[tuple[Gaussian, Array], tuple]:
        (joint, sites), (event, over, report, before, transition, jump) = later, item

        def go_back() -> tuple[Gaussian, Array]:
            maps = [transition, jump] if event.boluses else [transition]
            # A reading's last site is the one that the smoothed belief holds, so sites are carried back with it.
            match = before.kept[size:] - size == jnp.arange(len(sites))[:, None]
            source = jnp.where(match.any(1), (match * jnp.arange(carried - size)).sum(1), len(sites))
            final = jnp.where(match.any(1)[:, None], rows(sites, source), before.sites)
            return smooth_back(before.joint, before.kept, maps, joint.leading(carried)), final

        def describe() -> Summary:
            own = joint.trailing(outputs)
            mean, variance = cavity(own.mean, diagonal(own.cov), Site.unpack(sites[-outputs:]))
            mean = jnp.where(jnp.isfinite(report.summary.predicted.mean), mean, -jnp.inf)
            row = Row(series.origin + event.time, event.inputs, event.lower, event.upper)
            belief = joint.leading(size)
            if tracker.bounds is not None:
                belief = select(is_reading(event.lower, event.upper).any(), belief, tracker.confined(belief, False))
            return tracker.summary(belief, row, Marginals(mean, root(variance)))

        summary = lax.cond(report.valid, describe, lambda: report.summary)
        # After the last row there is nothing to learn from, and before t0 nothing changes.
        previous = lax.cond(event.active, go_back, lambda: select(over, (before.joint, before.sites), later))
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

    @jax.jit
    def once(about: Reference | None) -> Pass:
        return smoothing_pass(problem, settings, series, events, about)

    def iterate(search: _Search, _: None) -> tuple[_Search, None]:
        (path, used), new = search.about, once(search.about)
        sound = new.status.failure == Failure.NONE
        variance = lax.stop_gradient(jnp.diagonal(new.path.cov, axis1=1, axis2=2))
        move = jnp.where(used, ratio(lax.stop_gradient(new.path.mean - path.mean) ** 2, variance).max(), jnp.inf)
        damping = jnp.where(~sound | (move > search.move), 0.5, 1.0) * search.damping
        best, anchor = (
            select(sound | ~used, new, search.best),
            select(used, select(sound, path, search.anchor), new.path),
        )
        point = jax.tree.map(lambda old, new: old + damping * (new - old), anchor, best.path)
        return _Search(Reference(point, used | sound), anchor, best, damping, jnp.where(sound, move, search.move)), None

    if settings.passes == 1:
        status, reports, _ = once(None)
    else:
        length, size = 2 * len(events.time) + 1, problem.size
        blank = Reference(Gaussian(jnp.zeros((length, size)), jnp.zeros((length, size, size))), jnp.array(False))
        start = _Search(
            blank, blank.path, zeros_like_result(once, blank), jnp.array(_FIRST_DAMPING), jnp.array(jnp.inf)
        )
        status, reports, _ = lax.scan(iterate, start, length=settings.passes)[0].best
    return status, at_rows(reports, positions)
