"""A `System` as flat vectors and functions on the Gaussian scales, which is how the methods see it.

The vector `z` holds the states, then the tracked parameters, then any deviations between occasions. `u` is a dict of
input values.
"""

import functools
from collections.abc import Callable, Container, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels import fusable, stored
from .._tracing.finite_derivatives import with_finite_derivatives
from .._tracing.jaxprs import depends_on
from .calling import call_method, check_returned
from .covariates import adjusted
from .error_model import ErrorModel, Predictions
from .layout import Layout, Values, named_tuple
from .model import Model, parameter_scales, replace
from .occasions import deviation_layout, present_deviations
from .priors import Prior
from .scales import SAFE_VALUE, Identity, Scale
from .system import (
    System,
    all_priors,
    output_layout,
    solver_inputs,
    state_layout,
    tracked_layout,
    with_full_correlations,
)

Inputs = Mapping[str, Array]
_TIMING = Layout.of(dict.fromkeys(("lag", "duration", "rate", "bioavailability"), Identity()))
PINNED = "="  # an input called "=delta" overrides the parameter delta
_NEGLIGIBLE_SHARE_OF_FLOOR = 1e-4  # a state under this share of its scale's floor is only the solver's error
_UNDERFLOW_EXPONENT = 0.85  # the smallest float to this power leaves room to multiply a state by a rate


class Noise(NamedTuple):
    """Standard deviations on the scales. They are apart from the `Problem` because a filter may adapt them."""

    process: Float[Array, " size"]
    observation: Float[Array, " outputs"]


@jax.custom_jvp
def _reciprocal(value: Array) -> Array:
    return 1 / value


@_reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The usual rule squares the value, which underflows for a state that has decayed to 1e-160.
    result = _reciprocal(*primals)
    return result, -result * (result * tangents[0])


@jax.custom_jvp
def _at_least(value: Array, least: Array) -> Array:
    """A maximum that derivatives pass straight through, which keeps a branch out of every Jacobian."""
    return jnp.where(value < least, least, value)


_at_least.defjvp(lambda primals, tangents: (_at_least(*primals), tangents[0]))


def _least_representable(scale: Scale, dtype: Any) -> Any:
    """On the scale, the value just above where a state underflows in natural units."""
    can_underflow = scale.logarithmic and not scale.domain[0]
    return scale.forward(float(jnp.finfo(dtype).tiny) ** _UNDERFLOW_EXPONENT) if can_underflow else -np.inf


class Problem:
    """The flat view of one system. Made while tracing; not a pytree.

    With `fixed`, the tracked parameters are known to have those values, on their scales. If `differentiated`, the run
    also takes steps that matter only to its derivatives.
    """

    def __init__(self, system: System, fixed: Array | None = None, differentiated: bool = False) -> None:
        self.system = with_full_correlations(system)
        self.fixed = fixed
        self.differentiated = differentiated
        self.states = state_layout(system)
        self.tracked = tracked_layout(system)
        self.outputs = output_layout(system)
        self.layout = self.states + self.tracked
        self.size = self.layout.size
        self.priors: dict[str, Prior] = all_priors(system)
        self.is_deviation = self.layout.mask(deviation_layout(system.occasions, system.model).names)
        self.forgets_occasions = system.occasions is not None and system.occasions._count is None
        self.has_process_noise = bool(system.process_sd)
        drifts = any(name in system.track for name in system.process_sd)
        self.noisy_size = self.size if drifts else self.states.size
        self.uses_start = any(prior.median is None for prior in system.initial.values())

    def model_at(self, z: Array, u: Inputs) -> Model:
        """The model with the tracked parameters of `z`, then any that `u` pins, then its occasion and covariates."""
        tracked = self.tracked.split(self.tracked.inverse(z[self.states.size :]))
        pinned = {name.removeprefix(PINNED): value for name, value in u.items() if name.startswith(PINNED)}
        model = replace(self.system.model, **({name: tracked[name] for name in self.system.track} | pinned))
        deviations = present_deviations(self.system.occasions, tracked, u)
        covariates = self.system.covariates
        # Pinning overrides an input that sets a parameter, but not the effects on it.
        affected = [name for name, effects in covariates.items() if name not in pinned or isinstance(effects, dict)]
        individual = {}
        for name, scale in parameter_scales(model, [*affected, *deviations]).items():
            effects = covariates[name] if name in affected else {}
            individual[name] = adjusted(name, getattr(model, name), scale, effects, u, deviations.get(name))
        return replace(model, **individual)

    def onset(self, z: Array, u: Inputs) -> Array:
        """The time until which the dynamics are still, for a system that has one."""
        assert self.system.onset is not None
        return jnp.asarray(getattr(self.model_at(z, u), self.system.onset), dtype=float)

    def tracks_onset(self) -> bool:
        """Whether the onset differs from one `z` to another."""
        return self.system.onset in self.system.track and self.fixed is None

    def noise(self) -> Noise:
        """The system's process and observation sds, as vectors."""
        process = self.layout.join({name: self.system.process_sd.get(name, 0.0) for name in self.layout.names})
        observation = self.outputs.join(dict.fromkeys(self.outputs.names, 0.0) | self.system.observation_sd)
        return Noise(self._with_fixed(process, 0.0), jnp.asarray(observation))

    def prior(self) -> tuple[Array, Array]:
        """The prior's mean and sd. A state that takes its median from `start` is an offset from it, for `begin`."""
        sds = {name: prior.sd for name, prior in self.priors.items()}
        return self._with_fixed(self._medians(), self.fixed), self._with_fixed(self.layout.join(sds), 0.0)

    def _medians(self) -> Array:
        means = {}
        for name, scale in self.layout:
            median = self.priors[name].median
            if median is None and name in self.system.track:
                median = getattr(self.system.model, name)
            means[name] = 0.0 if median is None else scale.forward(median)
        return self.layout.join(means)

    def bounds(self) -> tuple[Array, Array] | None:
        """The bounds of every coordinate on its scale, if any has some."""
        if all(prior.bounds is None for prior in self.priors.values()):
            return None
        ends = {name: prior.bounds or (-np.inf, np.inf) for name, prior in self.priors.items()}
        lower = self.layout.join({name: low for name, (low, _) in ends.items()})
        upper = self.layout.join({name: high for name, (_, high) in ends.items()})

        def on_scale(side: Array, open_end: float) -> Array:
            closed = jnp.isfinite(self.layout.forward(jax.lax.stop_gradient(side)))
            return jnp.where(closed, self.layout.forward(jnp.where(closed, side, SAFE_VALUE)), open_end)

        return on_scale(lower, -jnp.inf), on_scale(upper, jnp.inf)

    def relative(self) -> np.ndarray:
        """Which states have units on their scale, so that errors in them must be judged relative to their size."""
        return self.states.mask(name for name, scale in self.states if isinstance(scale, Identity))

    def sources_first(self) -> np.ndarray:
        """The coordinates in order: tracked parameters, states with process noise, and the states that these drive."""
        rank = dict.fromkeys(self.priors, 2)
        rank |= dict.fromkeys(self.system.process_sd, 1)
        rank |= dict.fromkeys(self.tracked.names, 0)
        return np.argsort(self.layout.join(rank), kind="stable")

    def breaks(self, z: Array, u: Inputs) -> Array:
        """The times at which the dynamics jump."""
        return jnp.asarray(self.model_at(z, u).breaks(), dtype=float).reshape(-1)

    def tracks_a_break(self) -> bool:
        """Whether the time of any break depends on a tracked parameter."""
        u = dict.fromkeys(solver_inputs(self.system), jnp.ones(()))
        return depends_on(lambda z: self.breaks(z, u), jnp.zeros(self.size))

    def with_parameters(self, change: Callable[[Array], Array]) -> "Problem":
        """With each array of floats in the model changed."""
        floats, rest = eqx.partition(self.system.model, eqx.is_inexact_array)
        model = eqx.combine(jax.tree.map(change, floats), rest)
        return Problem(replace(self.system, model=model), self.fixed, self.differentiated)

    def for_subject(self, z: Array, u: Inputs) -> "Problem":
        """With the tracked parameters of `z` and the covariates written into the model, so that `z` is only states."""
        return Problem(replace(self.system, model=self.model_at(z, u), track={}, covariates={}, occasions=None))

    def begin(self, z: Array, u: Inputs) -> Array:
        """The initial states, given a draw from `prior`. Through `start` they may depend on tracked parameters."""
        model = self.model_at(z, u)
        inputs = self._inputs(u)
        without_median = [name for name, prior in self.system.initial.items() if prior.median is None]
        medians = self.call_model(model, "start", (inputs,), self.states, "state", without_median)
        offsets = {name: scale.forward(medians[name]) if name in without_median else 0.0 for name, scale in self.states}
        return z[: self.states.size] + self.states.join(offsets)

    def begun(self, z: Array, u: Inputs) -> Array:
        """The whole vector at t0, given a draw from `prior`."""
        return jnp.concatenate([self.begin(z, u), z[self.states.size :]]) if self.uses_start else z

    def renewed(self, z: Array, u: Inputs) -> Array:
        """The medians of the initial states, for a subject with the tracked parameters of `z`."""
        state_count = self.states.size
        return self.begin(jnp.concatenate([self._medians()[:state_count], z[state_count:]]), u)

    def drift(
        self, t: Array | float, z: Array, u: Inputs, flows: Mapping[str, Array], pace: Array | None = None
    ) -> Array:
        """The rate of change of the states on their scales, with these `flows` into them in natural units.

        Any `pace` multiplies the model's own rates.
        """
        model = self.model_at(z, u)
        inputs = self._inputs(u)
        scaled = self._representable(z)
        # The chain rule: dz/dt = (dx/dt) / (dx/dz). Scales act elementwise, so the Jacobian dx/dz is diagonal.
        natural, jacobian_diagonal = jax.jvp(self.states.inverse, (scaled,), (jnp.ones_like(scaled),))
        rates = self._rates(model, t, self._named(stored(natural)), inputs, flows, pace)
        return stored(self.states.join(rates)) * _reciprocal(jacobian_diagonal)

    def drift_by_name(
        self, t: Array, states: Mapping[str, Array], u: Inputs, flows: Mapping[str, Array], pace: Array | None = None
    ) -> dict[str, Array]:
        """`drift` for a problem with nothing tracked, with each state kept apart, as vector lanes need."""
        natural = {}
        jacobian = {}
        for name, scale in self.states:
            least = _least_representable(scale, states[name].dtype)
            scaled = _at_least(states[name], least) if np.isfinite(least) else states[name]
            natural[name], jacobian[name] = jax.jvp(scale.inverse, (scaled,), (jnp.ones_like(scaled),))
        rates = self._rates(
            self.system.model, t, named_tuple(self.states.names)(**natural), self._inputs(u), flows, pace
        )
        return {name: rates[name] / jacobian[name] for name in natural}

    def _rates(
        self, model: Model, t: Array | float, x: Values, u: Values, flows: Mapping[str, Array], pace: Array | None
    ) -> dict[str, Array]:
        """In natural units."""
        rates = self.call_model(model, "dynamics", (t, x, u), self.states, "state", self.states.names)
        if pace is not None:
            rates = {state: pace * rate for state, rate in rates.items()}
        for state, flow in flows.items():
            rates[state] = rates[state] + flow
        return rates

    def dose_effect(self, z: Array, u: Inputs, amount: Array, state: str) -> tuple[Array, dict[str, Array]]:
        """What a dose adds to a state in natural units, and what the model says of its timing."""
        model = self.model_at(z, u)
        timing = self.call_model(model, "dose_timing", (amount, state, self._inputs(u)), _TIMING, "key", ())
        added = self._added(z, u, amount, state)
        return added, {key: jnp.asarray(value, dtype=float) for key, value in timing.items()}

    def _added(self, z: Array, u: Inputs, amount: Array, state: str) -> Array:
        added = with_finite_derivatives(functools.partial(self.model_at(z, u).dose, amount, state, self._inputs(u)))
        return jnp.broadcast_to(jnp.asarray(added, dtype=float), self.system.model.states[state].shape)

    def dosed(self, z: Array, boluses: Mapping[str, tuple[Array, Array, Inputs]]) -> Array:
        """The states, on their scales, after these boluses. Each is whether it is given, its amount and its inputs."""
        additions = {}
        for state, (given, amount, u) in boluses.items():
            added = self._added(z, u, jnp.where(given, amount, 1.0), state)
            # A dose of nothing adds nothing, but has a derivative.
            is_positive = amount > 0
            derivative_only = jnp.nan_to_num(added - jax.lax.stop_gradient(added))
            additions[state] = (given, jnp.where(is_positive, added, derivative_only))
        return self.raised(z, additions)

    def raised(self, z: Array, additions: Mapping[str, tuple[Array, Array]]) -> Array:
        """The states, on their scales, with natural amounts added to some. Each comes with whether it is due."""
        parts = self.states.split(z)
        for name, scale in self.states:
            if name in additions:
                given, added = additions[name]
                before = scale.inverse(parts[name])
                given &= (added != 0) | (before > scale.domain[0])
                # Where none is given, map a harmless value, so that the unused branch has a finite gradient.
                after = scale.forward(before + jnp.where(given, added, scale.inverse(0.0) - before))
                parts[name] = jnp.where(given, after, parts[name])
        return jnp.asarray(self.states.join(parts))

    def observe(self, t: Array | float, z: Array, u: Inputs) -> Array:
        """The outputs in natural units."""

        def outputs_at(natural: Array) -> Array:
            arguments = (t, self._named(natural), self._inputs(u))
            model = self.model_at(z, u)

            def evaluate() -> Array:
                values = self.call_model(model, "observe", arguments, self.outputs, "output", self.outputs.names)
                return jnp.asarray(self.outputs.join(values))

            return fusable(evaluate)

        natural = self.states.inverse(self._representable(z))
        floors = self.states.join({name: -scale.domain[0] if scale.logarithmic else 0 for name, scale in self.states})
        if not floors.any():
            return outputs_at(natural)
        # Far under its floor a state is only the solver's error, which may even be negative, so it is read as 0.
        solver_error = jnp.where((floors > 0) & (natural < _NEGLIGIBLE_SHARE_OF_FLOOR * floors), natural, 0.0)
        without_derivative = outputs_at(natural - solver_error)
        # Its derivative lets a reading lift it, but would swamp the other terms of an output that cannot itself be 0.
        may_be_zero = self.outputs.mask(name for name, scale in self.outputs if scale.domain[0] < 0)
        if not may_be_zero.any():
            return without_derivative
        with_derivative = outputs_at(natural - jax.lax.stop_gradient(solver_error))
        return jnp.where(may_be_zero, with_derivative, without_derivative)

    def is_zero(self, outputs: Array) -> Array:
        """Which natural outputs are at or under the low end of their scale, as a concentration is before any dose."""
        return outputs <= self.outputs.join({name: scale.domain[0] for name, scale in self.outputs})

    def on_scale(self, outputs: Array, zero: Array) -> Array:
        """Natural outputs on their scales; those marked `zero` read 0, and have no derivative."""
        return self.outputs.forward(jnp.where(zero, self.outputs.inverse(np.zeros(self.outputs.size)), outputs))

    def noise_factor(self, t: Array | float, z: Array, u: Inputs, outputs: Array) -> Array:
        """The model's factor on each observation sd, at these natural outputs."""
        predicted = named_tuple(self.outputs.names)(**self.outputs.split(outputs))
        model = self.model_at(z, u)
        factors = self.call_model(model, "noise", (t, predicted, self._inputs(u)), self.outputs, "output", ())
        return jnp.abs(self.outputs.join({name: factors.get(name, 1.0) for name in self.outputs.names}))

    def predict(self, t: Array | float, z: Array, u: Inputs, noise: Noise) -> Predictions:
        """What the distribution of each reading needs to know of the state."""
        outputs = self.observe(t, z, u)
        factor = self.noise_factor(t, z, u, outputs)
        zero = self.is_zero(outputs)
        errors = ErrorModel(self.system, u)
        on_scale = self.on_scale(outputs, zero | errors.is_count if errors.counts else zero)
        return errors.predictions(outputs, on_scale, zero, noise.observation * factor)

    def _with_fixed(self, vector: Any, value: Any) -> Array:
        """`vector`, with `value` for the tracked parameters if those are fixed."""
        if self.fixed is None:
            return jnp.asarray(vector)
        held = jnp.concatenate([vector[: self.states.size], jnp.broadcast_to(value, self.tracked.size)])
        return jnp.where(self.is_deviation, vector, held) if self.is_deviation.any() else held

    def _representable(self, z: Array) -> Array:
        """The states, with any that would underflow in natural units held just above that. Its decay rate survives."""
        least = self.states.join({name: _least_representable(scale, z.dtype) for name, scale in self.states})
        states = z[: self.states.size]
        return _at_least(states, least) if np.isfinite(least).any() else states

    def _named(self, natural: Array) -> Values:
        return named_tuple(self.states.names)(**self.states.split(natural))

    def _inputs(self, u: Inputs) -> Values:
        names = tuple(self.system.model.inputs)
        return named_tuple(names)(*(u[name] for name in names))

    @staticmethod
    def call_model(
        model: Model, method: str, arguments: tuple, layout: Layout, kind: str, required: Container[str]
    ) -> dict[str, Array]:
        """Call one of the model's methods, and check what it returns against `layout`.

        `kind` is what a message calls the names in `layout`. Those in `required` may not be left out.
        """
        values = call_method(model, method, arguments, kind)
        check_returned(model, method, values, layout, kind, required)
        return dict(values)


class KnownStart(Problem):
    """A problem whose initial states and tracked parameters are known to be `start`, on their scales."""

    def __init__(self, system: System, start: Array) -> None:
        super().__init__(system)
        self.start = start
        self.uses_start = False

    def prior(self) -> tuple[Array, Array]:
        return self.start, jnp.zeros_like(self.start)

    def tracks_a_break(self) -> bool:
        return False

    def tracks_onset(self) -> bool:
        return False
