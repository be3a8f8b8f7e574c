"""Random paths of the SDE, by Strang splitting: the ODE is solved between kicks, which are increments of noise."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arrays import Real
from .._gaussian.linalg import factorise, safe_divide, safe_sqrt
from .._kernels import matmul, select, while_loop
from .._validation import limits
from .._validation.errors import Failure
from .integrator import Method, SolverStats
from .interval import Interval
from .sensitivity import GOLDEN_ANGLE, integrate_with_probes

Cloud = Float[Array, "size members"]
# From the time into an interval, and a length of time: the Brownian increments over it, divided by their sd.
StandardIncrements = Callable[[Array, Array], Float[Array, "noisy members"]]

_MIN_KICKS = 4  # in an interval
_KICKS_PER_TIME_CONSTANT = 5  # of the fastest mode that the noise excites
_SHORTFALL = 1.5  # a plan is changed only if it is short of kicks by this factor, since the rate is a noisy estimate
_MAX_REFINEMENT = 8  # of the count at once: a long kick may itself have reached faster dynamics than a short one will

# The fastest rate is estimated by power iteration, at a few members and on each side of them.
_SURVEYED_MEMBERS = 32
_SURVEYED_SDS = 1.5  # of a kick
_BURN_IN = 2  # iterations, before the four whose growth is averaged


class _Plan(NamedTuple):
    """Progress through an interval, in shares of it."""

    index: Array  # of the next kick; negative at the end
    position: Array
    remaining: Array  # whose noise is still to be added
    kicks_left: Array
    kicks_needed: Array  # by the whole interval, at the fastest rate met so far
    nonlinearity: Array  # the average so far of how much a kick changes the rate, times its length
    stats: SolverStats

    @property
    def width(self) -> Array:
        """Of the next kick. If too few are left they narrow towards the end, which is all that a fast mode recalls."""
        kicks_left = jnp.maximum(self.kicks_left, 1)
        shortfall = self.kicks_needed * self.remaining / (_SHORTFALL * kicks_left)
        stretch = 1 + jnp.log(jnp.maximum(shortfall, 1.0))
        return self.remaining * jnp.minimum(stretch / kicks_left, jnp.where(kicks_left > 1, 0.5, 1.0))


def correlate(standard: Cloud, sd: Array, correlation: Array | None) -> Cloud:
    """Give independent standard normal draws these standard deviations and this correlation."""
    if correlation is None:
        return sd[:, None] * standard
    return sd[:, None] * matmul(factorise(correlation)[0], standard)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MonteCarloMethod(Method):
    """Draws paths by splitting: the ODE is solved adaptively, and noise is added in kicks at the middle of substeps.

    Unlike a fixed-step scheme, this is sound where a state on a log scale restarts from zero.
    """

    max_substeps: int = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        limits.check_count("max_substeps", self.max_substeps, 1, 10**6)

    def check_size(self, size: int, outputs: int) -> None:
        """Refuse a problem with this many states and tracked parameters, and outputs, if it does not suit."""
        members = getattr(self, "size", 1)
        what = f"The size of the {type(self).__name__} times the states"
        limits.check_limit(what, members * (size + outputs), limits.MEMBER_ELEMENTS)

    def advance(
        self,
        interval: Interval,
        cloud: Cloud,
        sd: Array,
        key: Array,
        step: Array,
        increments: StandardIncrements | None = None,
    ) -> tuple[Cloud, SolverStats]:
        """Move every member across the interval, with process noise of this `sd`: from `increments`, or else `key`."""
        problem = interval.problem
        if not problem.has_process_noise:
            return self.flow(interval, cloud, jnp.zeros(()), interval.duration, step)
        noisy_size = problem.noisy_size
        seed = jax.random.key_data(key)
        duration = interval.duration
        correlation = problem.system.process_correlation
        if correlation is not None:
            correlation = correlation[:noisy_size, :noisy_size]

        def kicked(cloud: Cloud, kick_sd: Array, plan: _Plan) -> Cloud:
            if increments is None:
                kick_key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl=jax.random.key_impl(key)), plan.index)
                standard = jax.random.normal(kick_key, (noisy_size, cloud.shape[1]))
            else:
                standard = increments((1 - plan.remaining) * duration, plan.width * duration)
            kicks = correlate(standard, kick_sd[:noisy_size], correlation)
            if interval.span is not None:
                kicks *= safe_sqrt(jax.vmap(interval.waiting, 1)(cloud)[1])
            return cloud + jnp.pad(kicks, ((0, len(cloud) - noisy_size), (0, 0)))

        def attempt(plan: _Plan, cloud: Cloud) -> tuple[_Plan, Cloud, Array]:
            """Flow to the middle of the next substep, and kick. It is rejected if it shows a need for more kicks."""
            width = plan.width
            begin = plan.position * duration
            midpoint = 1 - plan.remaining + 0.5 * width
            cloud, stats = self.flow(interval, cloud, begin, midpoint * duration - begin, plan.stats.step)
            kick_sd = sd * safe_sqrt(width * duration)
            rate, rate_change = lax.stop_gradient(_fastest_rate(interval, midpoint * duration, cloud, kick_sd))
            revised = self._revised(plan, rate * lax.stop_gradient(duration))
            cloud = kicked(cloud, kick_sd, plan)

            continues = (stats.failure == Failure.NONE) & (plan.kicks_left > 0)
            accepted = ~continues | (revised.kicks_left == plan.kicks_left)
            nonlinearity = plan.nonlinearity + lax.stop_gradient(width * rate_change * width * duration)
            stats = stats._replace(
                reached=begin + stats.reached, steps=plan.stats.steps + stats.steps, coarse=nonlinearity > 1
            )
            advanced = _Plan(
                remaining=jnp.where(plan.kicks_left > 1, plan.remaining - width, 0.0),
                index=jnp.where(continues, plan.index + 1, -1),
                position=midpoint,
                kicks_left=plan.kicks_left - 1,
                kicks_needed=revised.kicks_needed,
                nonlinearity=nonlinearity,
                stats=stats,
            )
            return select(accepted, advanced, revised), cloud, accepted

        plan, cloud = while_loop(lambda plan: plan.index >= 0, attempt, self._first_plan(step), cloud)
        return cloud, plan.stats

    def _first_plan(self, step: Array) -> _Plan:
        zero = jnp.zeros(())
        return _Plan(
            stats=SolverStats.unstarted(step),
            index=jnp.int32(0),
            position=zero,
            remaining=zero + 1,
            kicks_left=zero + min(_MIN_KICKS, self.max_substeps),
            kicks_needed=zero,
            nonlinearity=zero,
        )

    def _revised(self, plan: _Plan, time_constants: Array) -> _Plan:
        """With enough kicks for an interval of this many time constants."""
        needed = _KICKS_PER_TIME_CONSTANT * time_constants
        tolerated = jnp.where(plan.index > 0, _SHORTFALL, 1.0)
        wanted = jnp.ceil(jnp.minimum(needed, self.max_substeps) * plan.remaining)
        refines = wanted > tolerated * plan.kicks_left
        kicks_left = jnp.where(refines, jnp.minimum(wanted, _MAX_REFINEMENT * plan.kicks_left), plan.kicks_left)
        # Beyond `max_substeps` the need only shapes the widths. It is recorded in powers of 2, so it seldom changes.
        capped = (needed > jnp.maximum(self.max_substeps, 2 * plan.kicks_needed)) & (kicks_left == plan.kicks_left)
        kicks_needed = jnp.where(capped, 2 ** jnp.ceil(jnp.log2(needed)), plan.kicks_needed)
        return plan._replace(kicks_left=kicks_left, kicks_needed=kicks_needed)

    def flow(
        self, interval: Interval, cloud: Cloud, begin: Array, duration: Array, step: Array, negligible: Real = 0.0
    ) -> tuple[Cloud, SolverStats]:
        """Solve the ODE for all members at once, with shared steps, over part of the interval.

        `negligible` is an error in each state that a step may make beyond its tolerance.
        """
        state_count = interval.problem.states.size
        initial = cloud[:state_count]
        parameters = cloud[state_count:]
        part = interval._replace(start=interval.start + begin, duration=duration)

        def field(elapsed: Array, states: Cloud) -> Cloud:
            return jax.vmap(lambda z: interval.drift(begin + elapsed, z), 1, 1)(jnp.concatenate([states, parameters]))

        def first_member(states: Cloud) -> Array:
            return jnp.concatenate([states[:, 0], parameters[:, 0]])

        errors = _CloudErrors(self, interval.problem.relative()[:, None], lax.stop_gradient(initial), negligible)
        states, stats = integrate_with_probes(self, part, field, errors, initial, step, first_member, of_state=True)
        return jnp.concatenate([states, parameters]), stats


def _fastest_rate(interval: Interval, elapsed: Array, cloud: Cloud, kick_sd: Array) -> tuple[Array, Array]:
    """The spectral radius of the drift's Jacobian, among the modes that noise excites; and how a kick changes it.

    Each is a root mean square over some members, and the points to which a kick would take them.
    """
    state_count = interval.problem.states.size
    members = cloud[:, :_SURVEYED_MEMBERS]
    pattern = np.cos(GOLDEN_ANGLE * np.arange(len(kick_sd)))
    first_direction = kick_sd * pattern.astype(kick_sd.dtype)

    def spectral_radius(z: Array) -> Array:
        _, jvp = jax.linearize(lambda z: interval.drift(elapsed, z), z)

        def power_iteration(direction: Array, _: None) -> tuple[Array, Array]:
            image = jvp(direction)
            growth = jnp.abs(image).max()
            return jnp.pad(safe_divide(image, growth), (0, len(z) - state_count)), growth

        _, growths = lax.scan(power_iteration, first_direction, length=_BURN_IN + 4)
        geometric_mean = jnp.prod(jnp.sqrt(jnp.sqrt(growths[_BURN_IN:])))
        return jnp.where(jnp.isfinite(geometric_mean), geometric_mean, 0.0)

    offset = _SURVEYED_SDS * (kick_sd * np.sign(pattern).astype(kick_sd.dtype))[:, None]
    points = jnp.concatenate([members, members + offset, members - offset], axis=1)
    rates = jax.vmap(spectral_radius, 1)(points).reshape(3, -1)
    rate = jnp.sqrt(jnp.mean(rates**2))
    rate_change = jnp.sqrt(jnp.mean((rates[1:] - rates[0]) ** 2))
    return rate, rate_change


class _CloudErrors:
    """The mean over members of their errors, each against its own size and the ensemble's sd."""

    def __init__(self, method: Method, relative: np.ndarray, initial: Cloud, negligible: Real) -> None:
        self.method = method
        self.relative = relative
        self.initial = initial
        self.negligible = negligible
        self.sd = safe_sqrt(initial.var(1, keepdims=True))

    def allowed(self, share: Array | float, before: Cloud, after: Cloud) -> Cloud:
        return self.method.allowance(self.relative, self.initial, before, after, self.sd, share) + self.negligible

    def size(self, share: Array, before: Cloud, after: Cloud, error: Cloud) -> Array:
        return jnp.mean((error * safe_divide(1.0, self.allowed(share, before, after))) ** 2)

    def units(self, y: Cloud) -> Cloud:
        return self.allowed(1.0, y, y)
