"""The peak, the first crossing and the area of one quantity along a drawn path, between its events too.

The path is solved again in pieces, each short enough that a parabola through its ends and its middle fits the quantity.
An interval's process noise is spread evenly over it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays import AnyArray, epsilon
from .._events.timeline import Event, Series, timeline
from .._filters.interface import NO_SUMMARY, Row, RowUpdate, Settings
from .._filters.simulation import Simulator
from .._filters.step import FUSED_SIZE, State, scan_events
from .._gaussian.linalg import entry, safe_divide, safe_sqrt
from .._kernels import fused, select
from .._model.problem import Inputs, Noise, Problem
from .._ode.integrator import SolverStats
from .._ode.interval import Interval
from .._ode.sde import Cloud
from .._validation.errors import Failure

_SAG = 1e-3  # the most by which a piece's middle may leave its chord, relative to the quantity
_NEGLIGIBLE_SHARE = 1e-3  # of the quantity's largest size, under which it is followed no more closely
_FEWEST_PIECES = 64  # in the window, so that no short excursion hides between the three points of one
_MOST_PIECES = 1e9  # in the window, were they all alike
_LEAST_ROUNDINGS = 8  # in a piece, so that time always moves on
# Half a piece may take the solver this many steps. More would mean that the path has detail which it skips.
_MOST_STEPS = 4
_EASY_STEPS = 2  # up to which the next piece may be longer
# The next piece's length is controlled as a solver's step is.
_SAFETY = 0.8
_LEAST_GROWTH = 0.1
_MOST_GROWTH = 3.0


class Query(NamedTuple):
    """What is asked of one path."""

    quantity: AnyArray  # its index among the outputs, the states and the tracked parameters
    start: AnyArray  # of the window, since the series' origin. At a dose it starts just after, and stops just before.
    stop: AnyArray
    sign: AnyArray  # by which the quantity is multiplied
    level: AnyArray  # to be passed upwards; infinite for none


class Functionals(NamedTuple):
    """The answers, over as much of the window as has been followed."""

    peak_time: AnyArray
    peak: AnyArray
    crossing: AnyArray
    area: AnyArray

    def including(self, begin: Array, length: Array, values: Float[Array, "3"], level: Array) -> "Functionals":
        """With a piece on which the quantity is the parabola through these values."""
        # The parabola is first + linear * s + quadratic * s**2, for s from 0 to 1.
        first, middle, last = values
        quadratic = 2 * (first - 2 * middle + last)
        linear = last - first - quadratic

        vertex = jnp.clip(safe_divide(linear, -2 * quadratic), 0.0, 1.0)
        top = jnp.where(quadratic < 0, vertex, 1.0 * (last > first))
        height = first + top * (linear + top * quadratic)
        peak_time, peak = select(height > self.peak, (begin + top * length, height), (self.peak_time, self.peak))

        shortfall = jnp.where(level < jnp.inf, level - first, 0.0)
        root = safe_divide(2 * shortfall, linear + safe_sqrt(linear**2 + 4 * quadratic * shortfall))
        crossing = jnp.where(height > level, begin + jnp.clip(root, 0.0, 1.0) * length, jnp.inf)

        area = length * (first + 4 * middle + last) / 6  # Simpson's rule
        return Functionals(peak_time, peak, jnp.minimum(self.crossing, crossing), self.area + area)


class _Progress(NamedTuple):
    cloud: Cloud  # of one member
    functionals: Functionals
    piece: Array  # the length to try next
    largest: Array  # the quantity's size so far


class _PiecewiseParabola(Simulator):
    """For one event, whose interval runs from `begin` to `end`, and arrives at `target` if there is process noise."""

    adds_noise = False

    def __init__(
        self, problem: Problem, settings: Settings, query: Query, begin: Array, end: Array, target: Array | None
    ) -> None:
        super().__init__(problem, settings)
        self.query = query
        self.begin = begin
        self.end = end
        self.target = target

    def value(self, time: Array, cloud: Cloud, inputs: Inputs) -> Array:
        layout = self.problem.layout
        z = self.clipped(cloud)[:, 0]
        natural = jnp.maximum(layout.inverse(z), layout.least())
        quantities = jnp.concatenate([self.problem.observe(time, z, inputs), natural])
        return self.query.sign * entry(quantities, self.query.quantity)

    def advance(  # pyright: ignore
        self, progress: _Progress, over: Interval, noise: Noise, step: Array
    ) -> tuple[_Progress, SolverStats, None]:
        if self.target is None:
            return *self._follow(progress, over, step), None

        def skip() -> tuple[_Progress, SolverStats]:
            return progress, SolverStats.unstarted(step)

        # Where the path is known at the events, the intervals before the window need no solving.
        progress, stats = lax.cond(self.end > self.query.start, lambda: self._follow(progress, over, step), skip)
        return progress._replace(cloud=self.target[:, None]), stats, None

    def _follow(self, progress: _Progress, over: Interval, step: Array) -> tuple[_Progress, SolverStats]:
        """Across the interval, piece by piece."""
        zero = jnp.zeros(())
        increment = 0 * progress.cloud  # what the noise adds over the interval
        if self.target is not None:
            flowed, _ = self.method.flow(over, progress.cloud, zero, over.duration, step)
            increment = self.target[:, None] - flowed

        def running(carry: tuple[Array, _Progress, SolverStats]) -> Array:
            elapsed, _, stats = carry
            return (elapsed < over.duration) & (stats.failure == Failure.NONE)

        first = (zero, progress, SolverStats.unstarted(step))
        _, progress, stats = lax.while_loop(running, lambda carry: self._attempt(over, increment, *carry), first)
        return progress, stats

    def _attempt(
        self, over: Interval, increment: Cloud, begin: Array, progress: _Progress, stats: SolverStats
    ) -> tuple[Array, _Progress, SolverStats]:
        """Try one piece, from `begin` within the interval. Outside the window, a piece is as long as it can be."""
        query = self.query
        window = query.stop - query.start
        opens = jnp.clip(query.start - self.begin, 0.0, over.duration)
        closes = jnp.clip(query.stop - self.begin, 0.0, over.duration)
        is_inside = (begin >= opens) & (begin < closes) & (progress.functionals.crossing == jnp.inf)
        end = jnp.where(is_inside, jnp.minimum(begin + progress.piece, closes), over.duration)
        end = jnp.where(begin < opens, opens, end)
        half = 0.5 * (end - begin)

        def value_at(elapsed: Array, cloud: Cloud) -> Array:
            return self.value(over.start + elapsed, cloud + increment * elapsed / over.duration, over.inputs)

        def flow_half(carry: tuple[Cloud, Array], start: Array) -> tuple[tuple, tuple[Array, SolverStats]]:
            cloud, step = carry
            cloud, stats = self.method.flow(over, cloud, start, half, step)
            return (cloud, stats.step), (value_at(start + half, cloud), stats)

        starts = begin + half * jnp.arange(2)
        (cloud, step), (later_values, halves) = lax.scan(flow_half, (progress.cloud, stats.step), starts)
        values = jnp.concatenate([value_at(begin, progress.cloud)[None], later_values])
        size = jnp.abs(values).max()
        steps = halves.steps.max()

        allowed = _SAG * (size + _NEGLIGIBLE_SHARE * jnp.minimum(progress.largest, jnp.abs(query.level)))
        sag = safe_divide(jnp.abs(values[1] - 0.5 * (values[0] + values[2])), allowed)
        shortest = jnp.maximum(window, over.duration) * max(1 / _MOST_PIECES, _LEAST_ROUNDINGS * epsilon())
        is_too_long = (sag > 1) | (steps > _MOST_STEPS)
        accepted = ~is_inside | ~is_too_long | (half <= shortest)
        piece = jnp.where(accepted & (end == closes), progress.piece, 2 * half * _growth(sag, steps))
        piece = jnp.maximum(jnp.minimum(piece, window / _FEWEST_PIECES), shortest)
        piece = jnp.where(is_inside, piece, progress.piece)

        counted = progress._replace(
            functionals=progress.functionals.including(over.start + begin, end - begin, values, query.level),
            largest=jnp.maximum(progress.largest, size),
        )
        advanced = select(is_inside, counted, progress)._replace(cloud=cloud)
        begin, progress = select(accepted, (end, advanced), (begin, progress))
        return begin, progress._replace(piece=piece), stats._replace(failure=halves.failure.max(), step=step)

    def update(self, progress: _Progress, row: Row, noise: Noise) -> RowUpdate[_Progress]:  # pyright: ignore
        """A row counts by itself, since no interval need follow it."""
        query = self.query
        zero = jnp.zeros(())
        values = jnp.tile(self.value(row.time, progress.cloud, row.inputs), 3)
        counted = progress.functionals.including(row.time, zero, values, query.level)
        is_inside = (self.end == query.stop) | ((self.end > query.start) & (self.end < query.stop))
        progress = progress._replace(functionals=select(is_inside, counted, progress.functionals))
        return RowUpdate(progress, NO_SUMMARY, zero, zero, noise, jnp.int32(Failure.NONE))


def _growth(sag: Array, steps: Array) -> Array:
    """The factor on a piece's length. The sag grows as its square."""
    most = jnp.select([steps > _MOST_STEPS, steps > _EASY_STEPS], [0.5, 1.0], _MOST_GROWTH)
    return jnp.nan_to_num(jnp.clip(_SAFETY / jnp.sqrt(sag), _LEAST_GROWTH, most), nan=1.0)


def path_functionals(
    problem: Problem, settings: Settings, series: Series, undosed: Array | None, query: Query
) -> Functionals:
    """`problem` must know its start, and `undosed` is the rest of the `SampledPath`. NaN if the solver fails."""
    start, _ = problem.prior()
    zero = jnp.zeros(())
    line = timeline(problem, series, start, known=True)

    def enter(state: State[_Progress], event: Event, target: Array | None) -> tuple[Any, State[_Progress], Event]:
        finished = (state.time > query.stop) | (state.belief.functionals.crossing < jnp.inf)
        estimator = _PiecewiseParabola(problem, settings, query, state.time, event.time, target)
        return estimator, state, event._replace(active=event.active & ~finished)

    def run() -> State[_Progress]:
        blank = Functionals(peak_time=zero + jnp.nan, peak=zero - jnp.inf, crossing=zero + jnp.inf, area=zero)
        first_piece = (query.stop - query.start) / _FEWEST_PIECES**2
        first = State.first(_Progress(start[:, None], blank, first_piece, largest=zero), problem, series)
        end, _ = scan_events(enter, line, first, lambda *_: None, undosed)
        return end

    end = fused(run) if problem.size + problem.outputs.size <= FUSED_SIZE else run()
    is_solved = end.status.failure == Failure.NONE
    return jax.tree.map(lambda value: jnp.where(is_solved, value, jnp.nan), end.belief.functionals)
