"""With process noise: the likelihood of a subject's readings given its start, and one path from its posterior.

Both come from a small particle filter, whose proposal is a `Guide` from the smoother. The likelihood is unbiased.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from .._arrays import AnyArray, epsilon
from .._censoring.sites import is_reading
from .._events.dosing import warn_of_moving_doses
from .._events.timeline import Event, Series, Timeline, subdivided, timeline
from .._filters.interface import NO_SUMMARY, Row, RowUpdate, Settings
from .._filters.kalman import KalmanFilter
from .._filters.simulation import Simulator
from .._filters.step import FUSED_SIZE, State, Status, at_rows, scan_events
from .._gaussian.linalg import diagonal, entry, safe_divide, safe_sqrt
from .._gaussian.resampling import systematic_resample
from .._kernels import fused, matmul, select
from .._linearisation.ekf import EKF
from .._model.problem import Noise, Problem
from .._model.system import non_normal
from .._ode.integrator import SolverStats
from .._ode.interval import Interval
from .._ode.sde import Cloud
from .._smoothers.backward import backward_pass
from .._smoothers.forward import forward_pass
from .._validation.errors import Failure, warn
from .backward_information import BackwardInformation, Guide, guides

_LEAST_SD_SHARE = 1e-4  # the least sd of a reading, as a share of that of its prediction; less would starve the weights
# The guide is only a proposal, so it may be rough.
_GUIDE_SITE_TOLERANCE = 0.1  # in sds
_GUIDE_RTOL = 1e-4
_NEGLIGIBLE_SHARE_OF_NOISE = 3e-3  # of the sd that an interval adds to a state: a step may err by this much more
_SOLVER_ERROR = 30  # tolerances, up to which a departure from the linearised flow is not counted as nonlinearity
_BOUND_SLACK = 10  # tolerances, by which a state may pass its bound without ruling its particle out
_RESAMPLING_THRESHOLD = 0.5  # of the weights' squared coefficient of variation: two thirds of them are then effective


class Resolution(NamedTuple):
    """How closely process noise is followed."""

    particles: int = 1
    parts: int = 1  # into which each interval is cut


class SampledPath(NamedTuple):
    """What is known of one point of the importance sampler."""

    log_likelihood: AnyArray
    status: Status
    fails_late: AnyArray  # whether any failure came after the last reading, so that the likelihood stands
    variance: AnyArray  # roughly, of the log-likelihood's estimate
    nonlinearity: AnyArray  # of the dynamics across the particles, on average over time
    information: BackwardInformation | None  # the linearised likelihood of the start, if there is process noise
    start: AnyArray  # (size,)
    event_times: AnyArray  # (events,); this and the next are `None` if there is no process noise
    undosed: AnyArray  # (events, size), at the end of each interval
    states: AnyArray  # (rows, size)
    outputs: AnyArray  # (rows, outputs), in natural units


class _Particles(NamedTuple):
    cloud: Cloud
    log_weights: Array  # whose exponentials average to the likelihood so far
    variance: Array  # of the log of that, from the resamplings so far
    nonlinearity: Array  # its integral over time
    elapsed: Array
    largest: Float[Array, "size 1"]  # each coordinate's size so far, which sets the solver's error in it
    # Of the present event:
    undosed: Cloud
    dosed: Cloud
    parents: Array  # the member that each of `cloud` is a copy of

    @classmethod
    def at(cls, start: Array, count: int) -> "_Particles":
        cloud = jnp.tile(start[:, None], count)
        zero = jnp.zeros(())
        return cls(
            cloud,
            log_weights=jnp.zeros(count),
            variance=zero,
            nonlinearity=zero,
            elapsed=zero,
            largest=0 * cloud[:, :1],
            undosed=cloud,
            dosed=cloud,
            parents=jnp.zeros(count, jnp.int32),
        )


class _Ancestry(NamedTuple):
    """What each event leaves behind, so that one particle's path can be traced back."""

    undosed: Cloud
    dosed: Cloud
    parents: Array


class _GuidedFilter(Simulator):
    """For one event, with its guide and its random numbers."""

    adds_noise = False

    def __init__(self, problem: Problem, settings: Settings, guide: Guide, normals: Array, uniforms: Array) -> None:
        super().__init__(problem, settings)
        self.guide = guide
        self.normals = normals
        self.uniforms = uniforms

    def advance(  # pyright: ignore
        self, particles: _Particles, over: Interval, noise: Noise, step: Array
    ) -> tuple[_Particles, SolverStats, None]:
        noise_sd = safe_sqrt(diagonal(self.guide.transition.noise))[: self.problem.states.size, None]
        negligible = _NEGLIGIBLE_SHARE_OF_NOISE * noise_sd
        flowed, stats = self.method.flow(over, particles.cloud, jnp.zeros(()), over.duration, step, negligible)
        kick, log_ratio = self.guide.propose(flowed, self.normals)
        cloud = flowed + kick
        advanced = particles._replace(
            cloud=cloud,
            log_weights=particles.log_weights + log_ratio,
            nonlinearity=particles.nonlinearity + over.duration * self._nonlinearity(particles.cloud, flowed),
            elapsed=particles.elapsed + over.duration,
            largest=jnp.maximum(particles.largest, jnp.abs(particles.cloud[:, :1])),
            undosed=cloud,
            dosed=cloud,
        )
        return advanced, stats, None

    def _nonlinearity(self, before: Cloud, after: Cloud) -> Array:
        """The error of the linearised flow, as a share of the particles' sd, in the noisy state where that is most."""
        point, value, jacobian, noise = self.guide.transition
        linear = matmul(jacobian, before - point[:, None])
        noise_variance = diagonal(noise)[: len(value)]
        squared_error = ((after[: len(value)] - value[:, None] - linear) ** 2).mean(1)
        tolerance = max(self.method.tolerance, _GUIDE_RTOL)
        solver_error = _SOLVER_ERROR * tolerance * jnp.where(self.problem.relative(), value, 1.0)
        shares = safe_divide(squared_error, (linear**2).mean(1) + noise_variance + solver_error**2)
        return safe_sqrt(jnp.minimum(jnp.where(noise_variance > 0, shares, 0.0).max(), 1.0))

    def jump(self, particles: _Particles, function: Callable[[Array], Array]) -> tuple[_Particles, None]:  # pyright: ignore
        moved, _ = super().jump(particles, function)  # pyright: ignore
        return particles._replace(cloud=moved.cloud, dosed=moved.cloud), None

    def update(self, particles: _Particles, row: Row, noise: Noise) -> RowUpdate[_Particles]:  # pyright: ignore
        predictions = self.predictions(particles.cloud, row, noise)
        is_finite = jnp.isfinite(predictions.value + predictions.sd).all(0)
        particles = particles._replace(log_weights=jnp.where(is_finite, particles.log_weights, -jnp.inf))

        def weighed() -> _Particles:
            widened = predictions._replace(sd=jnp.maximum(predictions.sd, self.guide.least_sd[:, None]))
            log_likelihood = self.likelihood(widened, row, self.uniforms[1:])
            is_inside = self.inside(particles.cloud, _BOUND_SLACK * self.method.tolerance * particles.largest)
            log_weights = particles.log_weights + jnp.where(is_inside & is_finite, log_likelihood, -jnp.inf)
            return self._resampled(particles._replace(log_weights=log_weights))

        updated = lax.cond(is_reading(row.lower, row.upper).any(), weighed, lambda: particles)
        survives = updated.log_weights.max() > -jnp.inf
        failure = jnp.where(survives, Failure.NONE, self.why_impossible(predictions, row, noise))
        failure = jnp.where(is_finite.any(), failure, Failure.OUTPUT)
        return RowUpdate(updated, NO_SUMMARY, jnp.zeros(()), jnp.zeros(()), noise, failure)

    def _resampled(self, particles: _Particles) -> _Particles:
        """As in an auxiliary particle filter: by the later readings' likelihood too, if the weights are uneven."""
        later = self.guide.after.at(particles.cloud)
        count = len(later)
        total = logsumexp(particles.log_weights + later)
        weights = jnp.exp(particles.log_weights + later - total)
        variance = _relative_variance(weights)

        def resample() -> _Particles:
            parents = systematic_resample(weights, count, self.uniforms[0, 0])
            return particles._replace(
                cloud=particles.cloud[:, parents],
                log_weights=total - jnp.log(count) - later[parents],
                variance=particles.variance + variance,
                parents=parents,
            )

        return lax.cond(variance > _RESAMPLING_THRESHOLD / count, resample, lambda: particles)


def _relative_variance(weights: Array) -> Array:
    """Of the mean of the weights, from the same weights once they sum to 1."""
    return (weights**2).sum() - 1 / len(weights)


def draw_path(problem: Problem, settings: Settings, resolution: Resolution, series: Series, key: Array) -> SampledPath:
    """`problem` must know its start, and have process noise. `settings.method` is a `MonteCarloMethod`."""
    start, _ = problem.prior()
    count, parts = resolution
    undivided = timeline(problem, series, start, known=True)
    line = subdivided(undivided, parts)
    warn_of_moving_doses(line)
    if any(schedule.earlier is not None for schedule in series.schedules.values()):
        warn("sample starts process noise afresh at a steady state, so the draws just after one are too alike.")

    information, guide, guide_status = _guide(problem, settings, line)
    end, weights, (undosed, dosed) = _filter(problem, settings, line, guide, count, key)
    particles = end.belief
    status = select(guide_status.failure == Failure.NONE, end.status, guide_status)
    status = status._replace(steps=end.status.steps + guide_status.steps)

    is_unread = _has_reading(line.events) & (line.events.time >= status.end)
    fails_late = (status.failure != Failure.NONE) & ~is_unread.any()
    log_likelihood = logsumexp(particles.log_weights) - jnp.log(count)
    stands = ((status.failure == Failure.NONE) | fails_late) & ~jnp.isnan(log_likelihood)

    last_parts = slice(parts - 1, None, parts)
    states, outputs = values_at_rows(problem, settings, undivided, dosed[last_parts])
    return SampledPath(
        log_likelihood=jnp.where(stands, log_likelihood, -jnp.inf),
        status=status,
        fails_late=fails_late,
        variance=particles.variance + _relative_variance(weights),
        nonlinearity=safe_divide(particles.nonlinearity, particles.elapsed),
        information=information,
        start=start,
        event_times=event_times(undivided),
        undosed=undosed[last_parts],
        states=states,
        outputs=outputs,
    )


def _has_reading(events: Event) -> Array:
    return events.active & is_reading(events.lower, events.upper).any(1)


def event_times(line: Timeline) -> Array:
    """On the user's clock, in order. Events before the start are at -inf, and those after the last row at inf."""
    events = line.events
    has_begun = jnp.cumsum(events.active) > 0
    return jnp.where(events.active, line.series.origin + events.time, jnp.where(has_begun, jnp.inf, -jnp.inf))


def values_at_rows(problem: Problem, settings: Settings, line: Timeline, path: Array) -> tuple[Array, Array]:
    """The states on their scales, and the natural outputs, from a `path` that holds the states after each event."""
    clipped = Simulator(problem, settings).clipped(path.T).T
    states, rows = at_rows((clipped, line.events), line.positions)
    return states, jax.vmap(problem.observe)(line.series.origin + rows.time, states, rows.inputs)


def _filter(
    problem: Problem, settings: Settings, line: Timeline, guide: Guide, count: int, key: Array
) -> tuple[State[_Particles], Array, tuple[Array, Array]]:
    """The last state and its weights; and the path of one particle, before and after each event's dose."""
    normal_key, uniform_key = jax.random.split(key)
    length = len(line.events.time)
    normals = jax.random.normal(normal_key, (length, problem.size, count))
    uniforms = jax.random.uniform(uniform_key, (length + 1, 1 + problem.outputs.size, count), minval=epsilon())

    def enter(state: State[_Particles], event: Event, extras: tuple) -> tuple[Any, State[_Particles], Event]:
        cloud = state.belief.cloud
        particles = state.belief._replace(undosed=cloud, dosed=cloud, parents=jnp.arange(count, dtype=jnp.int32))
        return _GuidedFilter(problem, settings, *extras), state._replace(belief=particles), event

    def keep(state: State[_Particles], *_: object) -> _Ancestry:
        return _Ancestry(state.belief.undosed, state.belief.dosed, state.belief.parents)

    def trace_back(member: Array, ancestry: _Ancestry) -> tuple[Array, tuple[Array, Array]]:
        parent = entry(ancestry.parents, member)
        return parent, (entry(ancestry.undosed.T, parent), entry(ancestry.dosed.T, parent))

    def run() -> tuple[State[_Particles], Array, tuple[Array, Array]]:
        first = State.first(_Particles.at(line.point, count), problem, line.series)
        end, ancestry = scan_events(enter, line, first, keep, (guide, normals, uniforms[1:]))
        weights = jax.nn.softmax(end.belief.log_weights)
        chosen = systematic_resample(weights, 1, uniforms[0, 0, 0])[0]
        _, path = lax.scan(trace_back, chosen, ancestry, reverse=True)
        return end, weights, path

    return fused(run, count) if problem.size + problem.outputs.size <= FUSED_SIZE else run()


def _guide(problem: Problem, settings: Settings, line: Timeline) -> tuple[BackwardInformation, Guide, Status]:
    """From one pass of the extended Kalman smoother."""
    method = settings.method
    ekf = EKF(solver=method.solver, rtol=max(method.rtol, _GUIDE_RTOL), atol=method.atol, max_steps=method.max_steps)
    smoothing = Settings(ekf, settings.censoring, covariance=False, passes=1)
    # Other rows change nothing, and after the last reading there is nothing to smooth.
    events = line.events._replace(is_row=_has_reading(line.events))
    indices = jnp.arange(len(events.time))
    is_informed = events.active & (indices <= jnp.where(events.is_row, indices, -1).max())
    filtered = forward_pass(problem, smoothing, line._replace(events=events), None)
    # Refitting the sites would filter again, without the readings that are not normal.
    site_tolerance = None if non_normal(problem.system) else _GUIDE_SITE_TOLERANCE
    informed = events._replace(active=is_informed)
    smoothed = backward_pass(KalmanFilter(problem, smoothing), informed, filtered, site_tolerance)
    least_sd = _LEAST_SD_SHARE * jnp.nan_to_num(filtered.reports.summary.predicted.sd)
    backward = fused(lambda: guides(problem, line, filtered.records, smoothed, least_sd))
    information, guide = jax.tree.map(jnp.nan_to_num, backward)
    return information, guide, filtered.end.status
