"""With process noise: one drawn path on a new timeline. Up to a `Branch` it is kept, and from there it is simulated.

The later noise is a Brownian path that belongs to the draw, so every plan meets the same. Where the new timeline has an
earlier time that the old one lacked, the state is drawn from the bridge between its neighbours.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._arrays import AnyArray
from .._data.clock import precedes, slack
from .._events.timeline import Event, Series, timeline
from .._filters.interface import NO_SUMMARY, Row, RowUpdate, Settings
from .._filters.simulation import Simulator
from .._filters.step import FUSED_SIZE, State, scan_events
from .._gaussian.belief import Gaussian
from .._gaussian.linalg import covariance, factorise
from .._kernels import fused, matmul
from .._linearisation.ekf import EKF
from .._model.problem import Noise, Problem
from .._ode.brownian import standard_increment
from .._ode.integrator import SolverStats
from .._ode.interval import Interval
from .._ode.sde import Cloud
from .._smoothers.forward import moved, padded_noise
from .._validation.errors import Failure
from .guided_particles import event_times, values_at_rows
from .individuals import Individuals, Paths

# A coordinate that the others fix to this share of its variance does not pull on a bridge. Its miss would be mostly the
# error of the linearisation.
_LEAST_OWN_VARIANCE = 1e-2


class Branch(NamedTuple):
    """Where paths part from those that were drawn. Times are on the user's clock."""

    time: AnyArray
    noise_origin: AnyArray  # from which the Brownian paths count: the last row of the data
    bridges: bool  # whether any earlier time is new. It is static, so that the bridge is compiled only if so.


class _Known(NamedTuple):
    """For an event: the first point of the drawn path that is not before it."""

    time: Array
    state: Array


class _Member(NamedTuple):
    cloud: Cloud  # of one member
    undosed: Cloud


class _Continuation(Simulator):
    """For one event, whose time on the user's clock is `end`."""

    adds_noise = False

    def __init__(
        self, problem: Problem, settings: Settings, branch: Branch, seed: Array, end: Array, known: _Known
    ) -> None:
        super().__init__(problem, settings)
        self.branch = branch
        self.seed = seed
        self.end = end
        self.known = known

    def advance(  # pyright: ignore
        self, member: _Member, over: Interval, noise: Noise, step: Array
    ) -> tuple[_Member, SolverStats, None]:
        def recall() -> tuple[Cloud, SolverStats]:
            return self.known.state[:, None], SolverStats.unstarted(step)

        def earlier() -> tuple[Cloud, SolverStats]:
            is_new = precedes(self.end, self.known.time)
            return lax.cond(is_new, lambda: self._bridged(member.cloud[:, 0], over, noise, step), recall)

        def later() -> tuple[Cloud, SolverStats]:
            key = self._key(0)

            def standard(elapsed: Array, length: Array) -> Array:
                begin = jnp.maximum(over.start - self.branch.noise_origin, 0.0) + elapsed
                return standard_increment(key, self.problem.noisy_size, begin, length)[:, None]

            return self.method.advance(over, member.cloud, noise.process, key, step, standard)

        is_later = precedes(self.branch.time, self.end)
        cloud, stats = lax.cond(is_later, later, earlier if self.branch.bridges else recall)
        return _Member(cloud, cloud), stats, None

    def _bridged(self, start: Array, over: Interval, noise: Noise, step: Array) -> tuple[Cloud, SolverStats]:
        """A draw of the state at the interval's end, given its start and the later known point.

        By Matheron's rule on the linearised model: draw both legs' noise, and correct the first by the final miss.
        """
        problem = self.problem
        size = problem.size
        noisy_size = problem.noisy_size
        method = self.method
        ekf = EKF(solver=method.solver, rtol=method.rtol, atol=method.atol, max_steps=method.max_steps)
        diffusion = covariance(noise.process, problem.system.process_correlation)[:noisy_size, :noisy_size]

        def leg(z: Array, times: tuple[Array, Array]) -> tuple[Array, tuple[Any, ...]]:
            part = _shifted(over, *times)
            pace = 1.0 if part.span is None else part.waiting(z)[1]
            affine, stats = ekf.transition(part, Gaussian(z, jnp.zeros((size, size))), pace * diffusion, step)
            mean = moved(affine, z, jnp.zeros(size))
            jacobian = jnp.concatenate([affine.jacobian, jnp.eye(size)[len(affine.value) :]])
            return mean, (mean, jacobian, padded_noise(affine, size), stats)

        delays = jnp.stack([jnp.zeros(()), over.duration])
        durations = jnp.stack([over.duration, self.known.time - self.end])
        _, (means, jacobians, covs, stats) = lax.scan(leg, start, (delays, durations))
        since_origin = (self.end - self.branch.noise_origin).astype(jnp.float32)
        key = jax.random.fold_in(self._key(1), lax.bitcast_convert_type(since_origin, jnp.uint32))
        normals = jax.random.normal(key, (2, size))
        first_noise = matmul(factorise(covs[0])[0], normals[0])
        second_noise = matmul(factorise(covs[1])[0], normals[1])

        cross_cov = matmul(covs[0], jacobians[1].T)
        _, whitener = factorise(matmul(jacobians[1], cross_cov) + covs[1], share=_LEAST_OWN_VARIANCE)
        miss = self.known.state - means[1] - matmul(jacobians[1], first_noise) - second_noise
        state = means[0] + first_noise + matmul(cross_cov, matmul(whitener.T, matmul(whitener, miss)))
        both = SolverStats(stats.failure.max(), stats.step[0], stats.reached[0], stats.steps[0], jnp.array(False))
        return state[:, None], both

    def _key(self, stream: int) -> Array:
        return jax.random.fold_in(jax.random.wrap_key_data(self.seed, impl="threefry2x32"), stream)

    def update(self, member: _Member, row: Row, noise: Noise) -> RowUpdate[_Member]:  # pyright: ignore
        """The readings have had their say."""
        return RowUpdate(member, NO_SUMMARY, jnp.zeros(()), jnp.zeros(()), noise, jnp.int32(Failure.NONE))


def _shifted(interval: Interval, delay: Array, duration: Array) -> Interval:
    """The same dynamics, over a span of time that starts later."""
    span = interval.span
    if span is not None:
        begin = span.begin + delay
        span = span._replace(begin=begin, end=begin + duration, leads_in=span.leads_in & (delay == 0))
    return interval._replace(start=interval.start + delay, duration=duration, span=span)


def continued_path(problem: Problem, settings: Settings, branch: Branch, series: Series, drawn: Individuals) -> Paths:
    """`problem` must know its start. Up to the branch, `series` must have every event that the path was drawn on."""
    line = timeline(problem, series, drawn.start, known=True)
    ends = series.origin + line.events.time
    following = jnp.searchsorted(drawn.event_times, ends - slack(ends, series.origin), method="scan_unrolled")
    following = jnp.minimum(following, len(drawn.event_times) - 1)
    known = _Known(drawn.event_times[following], drawn.undosed[following])

    def enter(state: State[_Member], event: Event, known: _Known) -> tuple[Any, State[_Member], Event]:
        estimator = _Continuation(problem, settings, branch, drawn.seed, series.origin + event.time, known)
        return estimator, state._replace(belief=_Member(state.belief.cloud, state.belief.cloud)), event

    def run() -> tuple[State[_Member], _Member]:
        first = State.first(_Member(drawn.start[:, None], drawn.start[:, None]), problem, series)
        return scan_events(enter, line, first, lambda state, *_: state.belief, known)

    end, members = fused(run) if problem.size + problem.outputs.size <= FUSED_SIZE else run()
    states, outputs = values_at_rows(problem, settings, line, members.cloud[..., 0])
    return Paths(end.status, event_times(line), members.undosed[..., 0], states, outputs)
