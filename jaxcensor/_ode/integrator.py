"""Adaptive integration over one interval, with a Diffrax solver.

`diffrax.diffeqsolve` offers either forward or reverse derivatives, and a loop that cannot be fused, so the solver is
stepped by our own loop.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arrays import constant, epsilon
from .._gaussian.linalg import with_entry
from .._kernels import Flattening, recomputed, stored, uses_cpu_kernels, while_loop
from .._validation import limits
from .._validation.errors import Failure, InputError
from .step_size import RUNNING, Control
from .tableau import Stable5

Solution = TypeVar("Solution")
Field = Callable[[Array, Solution], Solution]  # (time since the interval began, y) -> dy/dt

_MIN_TOLERANCE = 100  # times the float type's epsilon; a tighter one would be measuring rounding
_DECAY_FLOOR = 1e-3  # a state that decays below this share of its starting value is held to an absolute error
_MIN_FIRST_STEP = 1e-12  # of an interval, as the step passed on to the next
# A step grows at most tenfold, so an interval under this share of one says nothing of the step that the next can take.
_SLIVER = 0.1
_ROOT_TOLERANCE = 0.1  # of an implicit solver's Newton iteration, in units of the step's acceptable error


class SolverStats(NamedTuple):
    """The result code and the statistics of one integration."""

    failure: Array
    step: Array  # a good size for the first step of the next interval
    reached: Array  # the time since the interval began
    steps: Array  # attempted
    coarse: Array | bool = False  # whether noise had to be added in steps too long for the dynamics

    @classmethod
    def unstarted(cls, step: Array) -> "SolverStats":
        """Before any solving, with this `step` still to be tried."""
        return cls(jnp.int32(Failure.NONE), step, jnp.zeros(()), jnp.int32(0), jnp.array(False))

    @classmethod
    def of(cls, control: Control, step: Array, length: Array) -> "SolverStats":
        """After an interval of this `length`, which began by trying `step`."""
        return cls(control.failure, _next_first_step(control, step, length), control.done * length, control.steps)


class Errors(Protocol[Solution]):
    """The norm in which a step's local error is measured."""

    def size(self, share: Array, before: Solution, after: Solution, error: Solution) -> Array:
        """The mean squared error, in units of what is acceptable, of a step that is this share of the interval."""
        ...

    def units(self, y: Solution) -> Solution:
        """The acceptable error of each element, roughly; 0 where it has no size to go by."""
        ...


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """The base of the methods, such as `EKF` and `ParticleFilter`: the ODE solver's settings, which all share.

    It is exported as `Method`, for annotations and `isinstance`.
    """

    solver: diffrax.AbstractSolver = dataclasses.field(default_factory=Stable5)
    rtol: float = 1e-6
    atol: float | None = None
    max_steps: int = 100_000
    has_members: ClassVar[bool] = False  # whether the belief is a cloud of `size` members, too wide for one kernel

    def __post_init__(self) -> None:
        if not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            raise InputError(
                f"solver must be an adaptive Diffrax solver, such as diffrax.Tsit5(); got {self.solver!r}."
            )
        valid_atol = self.atol is None or self.atol >= 0
        if not (0 < self.rtol < 1 and valid_atol):
            raise InputError(f"rtol must be between 0 and 1, and atol 0 or more; got {self.rtol} and {self.atol}.")
        limits.check_count("max_steps", self.max_steps, 1, 10**9)

    @property
    def tolerance(self) -> float:
        """`rtol`, unless the float type cannot deliver it."""
        return max(self.rtol, _MIN_TOLERANCE * epsilon())

    @property
    def error_order(self) -> Any:
        return self.solver.error_order(diffrax.ODETerm(lambda t, y, args: y)) or 1

    def reusable_tableau(self) -> diffrax.ButcherTableau | None:
        """The solver's Butcher tableau, if it is explicit and its last stage is the next step's first."""
        tableau: Any = self.solver.tableau if isinstance(self.solver, diffrax.AbstractERK) else None
        return tableau if getattr(tableau, "fsal", False) else None

    def allowance(
        self, relative: np.ndarray, initial: Array, before: Array, after: Array, sd: Array, share: Array | float
    ) -> Array:
        """The acceptable error in a step of each coordinate of a mean, which began the interval at `initial`.

        On a log scale an absolute error is already free of units. Where `relative`, on an identity scale, the error is
        set against the coordinate's size and `sd`. One that starts from exactly zero has no size yet, and takes
        what it would reach over the whole interval, of which this step is a `share`.
        """
        size = jnp.maximum(jnp.abs(before), jnp.abs(after))
        if self.atol is not None:
            return self.atol + self.tolerance * size
        size = jnp.where(before == 0, size / share, size) + _DECAY_FLOOR * jnp.abs(initial) + sd
        return self.tolerance * jnp.where(relative, size, 1.0)

    def integrate(
        self, field: Field[Solution], errors: Errors[Solution], start: Solution, duration: Array, step: Array
    ) -> tuple[Solution, SolverStats]:
        """Solve dy/dt = field(t, y) from y(0) = start to t = duration, trying `step` first.

        Time is rescaled to the unit interval, so that derivatives reach `duration`.
        """
        tableau = self.reusable_tableau() if uses_cpu_kernels() else None
        pieces, join, split = Flattening.none() if tableau is None else Flattening.of(start, tableau.num_stages)

        @recomputed  # which takes reverse mode less time than storing each stage's intermediate values
        @jax.jit  # traced once, however often it is called
        def flat_field(t: Array, y: Any) -> Any:
            return pieces(field(t, split(y)))

        def attempt(control: Control, state: tuple) -> tuple[Control, tuple, Array]:
            before, derivative = state
            share, _ = control.next_step()
            t = control.done * duration
            h = share * duration
            if tableau is None:
                after, error = diffrax_step(self, flat_field, t, h, before, errors.units(before))
            else:
                after, error, derivative = explicit_step(tableau, flat_field, t, h, before, derivative)
            size = errors.size(share, *map(split, lax.stop_gradient((before, after, error))))
            control, accepted = control.judge(lax.stop_gradient(size), self.error_order, self.max_steps)
            return control, (after, derivative), accepted

        length = lax.stop_gradient(duration)
        control = Control.begin(jnp.minimum(step / length, 1.0))
        derivative = None if tableau is None else join(flat_field(control.done, join(start)))
        control, (end, _) = while_loop(
            lambda control: control.failure == RUNNING,
            attempt,
            control,
            (join(start), derivative),
            failed=lambda control: control.failure > 0,
        )
        return split(end), SolverStats.of(control, step, length)


def _next_first_step(control: Control, previous: Array, length: Array) -> Array:
    """The step with which to begin the next interval. `previous` began this one, and is infinite if none was known."""
    proposed = jnp.maximum(control.opening, _MIN_FIRST_STEP) * length
    informative = (length > _SLIVER * previous) | (control.steps > 1) | (jnp.isinf(previous) & (length > 0))
    return jnp.where(informative, proposed, previous)


def explicit_step(
    tableau: diffrax.ButcherTableau, field: Field, t: Array, h: Array, y: Solution, slope: Solution
) -> tuple[Solution, Solution, Solution]:
    """One step of an explicit Runge-Kutta pair whose last stage is the next step's first (FSAL).

    `slope` is `field(t, y)`. Returns the solution at t + h, its error estimate, and the field there. That is what
    `solver.step` gives, but this traces faster, and reverse mode can pass through it cheaply. For an array of `y`,
    `field` may return the pieces that make it up.
    """
    count = tableau.num_stages
    a_lower = np.array([np.pad(row, (0, count - len(row))) for row in tableau.a_lower])

    def weighted_sum(weights: Array, stages: Array, like: Array) -> Array:
        return jnp.matmul(weights, stages, precision="highest").reshape(like.shape)

    def advance(weights: Array, stages: Solution) -> Solution:
        return jax.tree.map(lambda y, stages: y + weighted_sum(weights, stages, y), y, stages)

    def evaluate_stage(stages: Solution, row: tuple) -> tuple[Solution, None]:
        index, weights, node = row
        stage = field(t + node * h, advance(weights, stages))
        return jax.tree.map(lambda stages, stage: _with_stage(stages, index, stage), stages, stage), None

    stages = jax.tree.map(lambda first: jnp.pad(first.reshape(1, -1), ((0, count - 1), (0, 0))), slope)
    stages, _ = lax.scan(evaluate_stage, stages, (np.arange(1, count), a_lower * h, constant(tableau.c)))
    error = jax.tree.map(lambda y, stages: weighted_sum(constant(tableau.b_error) * h, stages, y), y, stages)
    end = advance(a_lower[-1] * h, stages)
    last_stage = jax.tree.map(lambda y, stages: stages[-1].reshape(y.shape), y, stages)
    return end, error, last_stage


@jax.custom_jvp
def _with_stage(stages: Array, index: Array, stage: Any) -> Array:
    """With a row that was zero filled in, from an array or from its pieces in order."""
    column = 0
    for piece in jax.tree.leaves(stage):
        corner = (index, jnp.asarray(column, index.dtype))
        stages = lax.dynamic_update_slice(stages, piece.reshape(1, -1), corner, allow_negative_indices=False)
        column += piece.size
    return stages


@_with_stage.defjvp
def _with_stage_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # As a sum, since reverse mode would otherwise copy all the stages in order to clear that row.
    _, index, _ = primals
    d_stages, _, d_stage = tangents
    return _with_stage(*primals), d_stages + with_entry(jnp.zeros_like(d_stages), index, _row(d_stage))


def _row(pieces: Any) -> Array:
    return stored(jnp.concatenate([piece.ravel() for piece in jax.tree.leaves(pieces)]))


def diffrax_step(
    integrator: Method, field: Field, t: Array, h: Array, y: Solution, units: Solution
) -> tuple[Solution, Solution]:
    """One step by Diffrax itself. Returns the solution at t + h, and its error estimate, infinite if the step failed.

    It is taken in `units` of the acceptable error, so that one tolerance suits an implicit solver's Newton iteration.
    """
    solver = _configured(integrator.solver)
    weights = jax.tree.map(lambda unit: 1 / jnp.where(unit > 0, unit, integrator.tolerance), units)
    weights = lax.stop_gradient(weights)

    def scaled(tree: Solution) -> Solution:
        return jax.tree.map(jnp.multiply, tree, weights)

    def unscaled(tree: Solution) -> Solution:
        return jax.tree.map(jnp.divide, tree, weights)

    def scaled_field(share: Any, scaled_y: Solution, _: None) -> Solution:
        derivative = field(t + share * h, unscaled(scaled_y))
        return scaled(jax.tree.map(lambda rate: h * rate, derivative))

    term = diffrax.ODETerm(scaled_field)
    start = scaled(y)
    zero = jnp.zeros(())
    one = jnp.ones(())
    solver_state = solver.init(term, zero, one, start, None)
    end, error, _, _, result = solver.step(term, zero, one, start, None, solver_state, False)
    error = jax.tree.map(lambda part: jnp.where(result == diffrax.RESULTS.successful, part, jnp.inf), error)
    return unscaled(end), unscaled(error)


def _configured(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """With a loop over stages that both modes can differentiate, and tolerances for its root finder."""
    if isinstance(solver, diffrax.AbstractRungeKutta):
        solver = dataclasses.replace(solver, scan_kind="bounded")
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        solver = eqx.tree_at(
            lambda solver: (solver.root_finder.rtol, solver.root_finder.atol, solver.root_finder.norm),
            solver,
            (0.0, _ROOT_TOLERANCE, _rms_norm),
        )
    return solver


def _rms_norm(tree: Any) -> Array:
    flat, _ = jax.flatten_util.ravel_pytree(tree)
    return jnp.sqrt(jnp.mean(flat**2))
