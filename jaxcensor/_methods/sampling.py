"""Random paths of the stochastic model, and the two filters that are made of them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base import limits
from .._base.cpu import matmul
from .._base.errors import Failure, InputError
from .._base.loop import while_loop
from .._gaussian.linalg import factorise, ratio, root
from .interval import Interval
from .ode import Integrator, Span

Cloud = Float[Array, "size members"]

_LEAST_KICKS = 4
_KICKS_PER_TIME_CONSTANT = 5


class _Plan(NamedTuple):
    """Progress through an interval, in shares of it."""

    index: Array  # of the next kick; negative at the end
    position: Array
    rest: Array  # whose noise is still to be added
    left: Array  # kicks
    span: Span


def correlate(standard: Cloud, sd: Array, correlation: Array | None) -> Cloud:
    """Give independent standard normal draws these standard deviations and this correlation."""
    return sd[:, None] * (standard if correlation is None else matmul(factorise(correlation)[0], standard))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sampler(Integrator):
    """Draws paths by splitting: the ODE is solved adaptively, and noise is added in kicks at the middle of substeps.

    Unlike a fixed-step scheme, this is sound where a state on a log scale restarts from zero.
    """

    max_substeps: int = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        limits.check_count("max_substeps", self.max_substeps, 1, 10**6)

    def advance(self, interval: Interval, cloud: Cloud, sd: Array, key: Array, step: Array) -> tuple[Cloud, Span]:
        """Move every member across the interval, with process noise of this `sd`."""
        problem = interval.problem
        if not problem.has_process_noise:
            return self._flow(interval, cloud, jnp.zeros(()), interval.duration, step)
        noisy, seed, duration = problem.noisy_size, jax.random.key_data(key), interval.duration
        correlation = problem.system.process_correlation
        correlation = None if correlation is None else correlation[:noisy, :noisy]

        def attempt(plan: _Plan, cloud: Cloud) -> tuple[_Plan, Cloud, Array]:
            left = self._kicks_left(interval, plan, lax.stop_gradient(cloud.mean(1)), sd)
            width = plan.rest / jnp.maximum(left, 1)
            position = 1 - plan.rest + 0.5 * width
            begin = plan.position * duration
            cloud, span = self._flow(interval, cloud, begin, position * duration - begin, plan.span.step)
            draw = jax.random.fold_in(jax.random.wrap_key_data(seed, impl=jax.random.key_impl(key)), plan.index)
            standard = jax.random.normal(draw, (noisy, cloud.shape[1]))
            cloud += jnp.pad(
                correlate(standard, sd[:noisy] * root(width * duration), correlation), ((0, len(cloud) - noisy), (0, 0))
            )
            index = jnp.where((span.failure == Failure.NONE) & (left > 0), plan.index + 1, -1)
            span = span._replace(reached=begin + span.reached, steps=plan.span.steps + span.steps)
            return _Plan(index, position, width * (left - 1), left - 1, span), cloud, jnp.array(True)

        zero, span = jnp.zeros(()), Span(jnp.int32(0), step, jnp.zeros(()), jnp.int32(0))
        plan = _Plan(jnp.int32(0), zero, zero + 1, zero + min(_LEAST_KICKS, self.max_substeps), span)
        plan, cloud = while_loop(lambda plan: plan.index >= 0, attempt, plan, cloud)
        return cloud, plan.span

    def _kicks_left(self, interval: Interval, plan: _Plan, centre: Array, sd: Array) -> Array:
        """Enough kicks to resolve the fastest rate that the noise excites, which power iteration estimates.

        The plan changes along the way only if that rate has risen a good deal.
        """
        moving, elapsed = interval.problem.states.size, plan.position * interval.duration
        slope = jax.linearize(lambda z: interval.drift(elapsed, z), centre)[1]

        def iterate(direction: Array, _: None) -> tuple[Array, Array]:
            image = slope(direction)
            growth = jnp.abs(image).max()
            return jnp.pad(ratio(image, growth), (0, len(centre) - moving)), growth

        growths = lax.scan(iterate, sd * np.cos(2.4 * np.arange(len(sd))).astype(sd.dtype), length=6)[1]
        whole = jnp.prod(jnp.sqrt(jnp.sqrt(growths[2:]))) * interval.duration * _KICKS_PER_TIME_CONSTANT
        wanted = jnp.ceil(jnp.minimum(lax.stop_gradient(whole), self.max_substeps) * plan.rest)
        return jnp.where(wanted > jnp.where(plan.index > 0, 1.5, 1.0) * plan.left, wanted, plan.left)

    def _flow(self, interval: Interval, cloud: Cloud, begin: Array, duration: Array, step: Array) -> tuple[Cloud, Span]:
        """Solve the ODE for all members at once, with shared steps."""
        moving = interval.problem.states.size
        first, parameters = cloud[:moving], cloud[moving:]

        def field(elapsed: Array, states: Array) -> Array:
            return jax.vmap(lambda z: interval.drift(begin + elapsed, z), 1, 1)(jnp.concatenate([states, parameters]))

        errors = _CloudErrors(self, interval.relative[:, None], lax.stop_gradient(first))
        states, span = self.integrate(field, errors, first, duration, step)
        return jnp.concatenate([states, parameters]), span


class _CloudErrors:
    def __init__(self, method: Integrator, relative: np.ndarray, first: Cloud) -> None:
        spread = root(first.var(1, keepdims=True))
        self.allowed = lambda share, before, after: method.allowance(relative, first, before, after, spread, share)

    def size(self, share: Array, before: Cloud, after: Cloud, error: Cloud) -> Array:
        return jnp.mean((error * ratio(1.0, self.allowed(share, before, after))) ** 2)

    def units(self, y: Cloud) -> Cloud:
        return self.allowed(1.0, y, y)


@dataclasses.dataclass(frozen=True)
class EnKF(Sampler):
    """The ensemble Kalman filter, with `size` members. It forms no state-by-state matrix, so it suits large models.

    - `inflation`: a factor on the ensemble's spread, before each row that holds a reading.
    - `localisation`: `"auto"` discounts correlations that chance could have produced in an ensemble of this size;
      `None` does not; or give weights from 0 to 1, of shape (outputs, states and tracked parameters).
    - `max_substeps`: the most kicks of process noise in one interval. The solver's settings are those of `EKF`.
    """

    size: int = 200
    inflation: float = dataclasses.field(default=1.0, kw_only=True)
    localisation: Any = dataclasses.field(default="auto", kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        limits.check_count("The size of an EnKF", self.size, 3, limits.ENSEMBLE)
        if not 1 <= self.inflation < np.inf:
            raise InputError(f"inflation must be 1 or more; got {self.inflation!r}.")
        if self.localisation is not None and not (isinstance(self.localisation, str) and self.localisation == "auto"):
            weights = np.asarray(self.localisation)
            if weights.ndim != 2 or weights.dtype.kind not in "fib" or not np.all((weights >= 0) & (weights <= 1)):
                raise InputError('localisation must be "auto", None, or a matrix of weights from 0 to 1.')
            object.__setattr__(self, "localisation", tuple(map(tuple, weights.astype(float).tolist())))


@dataclasses.dataclass(frozen=True)
class ParticleFilter(Sampler):
    """The bootstrap particle filter, with `size` particles: slow, but free of any Gaussian assumption.

    It uses the exact censored likelihood, resamples systematically when the effective size falls under half, and
    warns if that size collapses. The other settings are those of `EnKF` and `EKF`.
    """

    size: int = 10_000

    def __post_init__(self) -> None:
        super().__post_init__()
        limits.check_count("The size of a ParticleFilter", self.size, 2, limits.PARTICLES)
