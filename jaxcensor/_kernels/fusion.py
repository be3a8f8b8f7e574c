"""The tuned CPU path: everything that depends on how XLA compiles small loops.

XLA runs a loop by dispatching each of its operations in turn, which for small arrays takes most of the time. `fused`
asks it to compile a whole function as one kernel, and passes the request on to derivatives and batches of that
function. JAX 0.10 needs the request. Later versions fuse unasked, provided that the loop holds no matrix product,
hence `matmul`.
"""

import contextvars
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.tree_util import Partial

from .._tracing.jaxprs import inner_programs
from .linear_map import (
    Flat,
    abstract_outputs,
    apply_linear,
    closure_converted,
    is_float,
    linear_map,
    linear_p,
    perturbed,
    switched_off,
    varying,
)
from .rewrite import rewritten

Output = TypeVar("Output")

_SMALL_PRODUCT = 32**3  # multiplications; above this a library routine is faster
# XLA hands a matrix product with a side this long, or a sum of this many terms, to a library. A kernel calls none.
_LIBRARY_SIDE = 8
LIBRARY_SUM = 4096
FUSES_UNASKED = jax.__version_info__ >= (0, 11)
_lanes = contextvars.ContextVar("lanes", default=0)  # of the `fused` function being traced, if any
lowers_kernel = contextvars.ContextVar("lowers_kernel", default=False)  # whether one is being handed to XLA

# XLA aborts on a kernel that holds an operation it cannot emit inline (LAPACK, sort, scatter, callbacks), so a function
# is fused only if all of its primitives are known to be safe.
_INLINE = frozenset(
    """
    abs acos add add_any and argmax argmin asin asinh atan atan2 bitcast_convert_type broadcast_in_dim cbrt ceil clamp
    closed_call concatenate cond convert_element_type copy cos cosh cumsum custom_jvp_call custom_vjp_call digamma
    div dot_general dynamic_slice dynamic_update_slice empty empty2 eq erf erf_inv erfc exp exp2 expm1 floor gather ge
    gt integer_pow iota is_finite jit le le_to lgamma log log1p logistic lt lt_to max min mul name ne neg not or pad pow
    random_bits random_fold_in random_split random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or
    reduce_precision reduce_prod reduce_sum rem remat2 checkpoint reshape rev round rsqrt scan select_n shift_left
    shift_right_logical sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose
    unstack while xor jaxcensor_stored
    """.split()  # noqa: SIM905
)


def uses_cpu_kernels() -> bool:
    """Whether computations go to a CPU, and the tuned path has not been turned off."""
    device = jax.config.jax_default_device  # pyright: ignore
    platform = getattr(device, "platform", device) or jax.default_backend()
    return platform == "cpu" and not switched_off()


def builds_kernel() -> bool:
    """Whether the code that is being traced is to be one kernel at our request."""
    return bool(_lanes.get()) and not FUSES_UNASKED


def matmul(left: Any, right: Any) -> Any:
    """`left @ right`, for a matrix times a matrix or a vector, in a form that can be fused if it is small."""
    products = math.prod(left.shape) * math.prod(right.shape[1:])
    tiny = right.ndim == 2 and max(*left.shape, *right.shape) < _LIBRARY_SIDE and not FUSES_UNASKED
    if tiny or products > _SMALL_PRODUCT or not uses_cpu_kernels():
        return jnp.matmul(left, right, precision="highest")
    if right.ndim == 1:
        return (left * right).sum(1)
    if products < LIBRARY_SUM:
        return (left[:, None, :] * right.T[None]).sum(2)
    total = jnp.zeros((len(left), right.shape[1]), jnp.result_type(left, right))
    return lax.scan(lambda total, pair: (total + jnp.outer(*pair), None), total, (left.T, right))[0]


def fused(function: Callable[[], Output], lanes: int = 1) -> Output:
    """`function()`, as one kernel where that is possible. Derivatives reach whatever it closes over.

    `lanes` is how many points or directions it evaluates `fusable` code at together.
    """
    if not uses_cpu_kernels() or _lanes.get():
        return function()
    token = _lanes.set(lanes)
    try:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    finally:
        _lanes.reset(token)
    jaxpr, used = partial_eval.dce_jaxpr(_with_constants_as_arguments(closed.jaxpr), [True] * len(closed.out_avals))
    results = _kernel_p.bind(*itertools.compress(closed.consts, used), jaxpr=jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def fusable(function: Callable[[], Any]) -> Any:
    """`function()`, for code that we did not write. Within `fused`, what would spoil the kernel is rewritten."""
    lanes = _lanes.get()
    if not lanes:
        return function()
    return rewritten(function, (LIBRARY_SUM - 1) // lanes)


def _inlines(jaxpr: Any) -> bool:
    """Whether XLA can emit every operation inside one kernel."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        shapes = [variable.aval for variable in equation.invars]
        if equation.primitive is linear_p:
            inner = [jax.make_jaxpr(functools.partial(apply_linear, **equation.params))(*map(_placeholder, shapes))]
        elif equation.primitive.name not in _INLINE or _needs_library(equation):
            return False
        else:
            inner = inner_programs(equation)
        if not all(map(_inlines, inner)):
            return False
    return True


def _needs_library(equation: Any) -> bool:
    if equation.primitive.name == "dot_general":
        left, right = (variable.aval for variable in equation.invars)
        (contracted_axes, _), _ = equation.params["dimension_numbers"]
        contracted = math.prod(left.shape[axis] for axis in contracted_axes)
        rows = left.size // max(contracted, 1)
        columns = right.size // max(contracted, 1)
        by_vector = min(contracted, rows, columns) == 1 and max(left.size, right.size) < LIBRARY_SUM
        return not by_vector and max(contracted, rows, columns) >= _LIBRARY_SIDE
    is_reduction = equation.primitive.name.startswith(("reduce_", "arg", "cumsum"))
    return is_reduction and equation.invars[0].aval.size >= LIBRARY_SUM


def _placeholder(shape: Any) -> Any:
    return jax.ShapeDtypeStruct(shape.shape, shape.dtype)


def _with_constants_as_arguments(jaxpr: Jaxpr) -> Jaxpr:
    return jaxpr.replace(constvars=[], invars=jaxpr.constvars, debug_info=jaxpr.debug_info.with_unknown_names())


def _plain(*args: Any, jaxpr: Jaxpr) -> Flat:
    return jax.core.eval_jaxpr(jaxpr, [], *args)  # pyright: ignore


def _as_kernel(*args: Any, jaxpr: Jaxpr) -> Flat:
    # XLA also aborts on a kernel with an unused argument. So the kernel hands its arguments back, and barriers stop
    # constants from being folded into it and the echoes from being pruned.
    inner = jax.jit(lambda *args: (_plain(*args, jaxpr=jaxpr), args))
    guarded = lax.optimization_barrier(args)
    marked: Any = set_xla_metadata(inner(*guarded), xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(marked)[0]


def _lower_for_cpu(context: Any, *args: Any, jaxpr: Jaxpr) -> Any:
    is_kernel = not FUSES_UNASKED and _inlines(jaxpr)
    token = lowers_kernel.set(is_kernel)
    try:
        return mlir.lower_fun(_as_kernel if is_kernel else _plain, multiple_results=True)(context, *args, jaxpr=jaxpr)
    finally:
        lowers_kernel.reset(token)


def _jvp(args: Flat, tangents: Flat, *, jaxpr: Jaxpr) -> tuple[Flat, Flat]:
    """One kernel gives the results and what their derivative needs. That is another kernel, in either mode."""
    active = perturbed(tangents)
    point = [args[index] for index in active]
    floats = [index for index, variable in enumerate(jaxpr.outvars) if is_float(variable.aval)]
    function = varying(functools.partial(_plain, jaxpr=jaxpr), args, active, range(len(jaxpr.outvars)))

    def floats_and_all(*point: Any) -> tuple[Flat, Flat]:
        results = function(*point)
        return [results[index] for index in floats], results

    def linearised() -> tuple[Flat, Partial]:
        _, linear, results = jax.linearize(floats_and_all, *point, has_aux=True)
        flat, residuals, _ = closure_converted(linear, *point)
        return results, Partial(flat, *residuals)

    results, derivative = fused(linearised)
    like = [_placeholder(jax.typeof(value)) for value in point]

    def forward(residuals: Flat, tangents: Flat) -> Flat:
        return fused(lambda: derivative.func(*residuals, *tangents))

    def backward(residuals: Flat, cotangents: Flat) -> Flat:
        given = [cotangent is not None for cotangent in cotangents]

        def restricted(*tangents: Any) -> Flat:
            return list(itertools.compress(derivative.func(*residuals, *tangents), given))

        return list(fused(lambda: jax.linear_transpose(restricted, *like)(list(itertools.compress(cotangents, given)))))

    output_tangents = linear_map(
        forward, backward, list(derivative.args), [tangents[i] for i in active], [results[i] for i in floats]
    )
    by_index = dict(zip(floats, output_tangents))
    zeros = [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in results]
    return results, [by_index.get(index, zero) for index, zero in enumerate(zeros)]


def _batch(args: Flat, axes: Flat, *, jaxpr: Jaxpr) -> tuple[Flat, Flat]:
    """Under `vmap`, the kernel takes the batch one element at a time."""
    mapped = [index for index, axis in enumerate(axes) if axis is not None]
    unbatched = varying(functools.partial(_kernel_p.bind, jaxpr=jaxpr), args, mapped, range(len(jaxpr.outvars)))
    batches = [jnp.moveaxis(args[index], axes[index], 0) for index in mapped]
    return lax.map(lambda values: unbatched(*values), batches), [0] * len(jaxpr.outvars)


def _eliminate_dead_outputs(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Without the results that nothing uses, which XLA could not take out of a kernel."""
    equation = rest[-1]  # newer JAX passes which inputs are live before it
    if not any(used):
        return [False] * len(equation.invars), None
    if all(used):
        return [True] * len(equation.invars), equation
    jaxpr, needed = partial_eval.dce_jaxpr(equation.params["jaxpr"], used)
    invars = list(itertools.compress(equation.invars, needed))
    outvars = list(itertools.compress(equation.outvars, used))
    return needed, equation.replace(invars=invars, outvars=outvars, params={"jaxpr": jaxpr})


def _result_shapes(*_: Any, jaxpr: Any) -> Flat:
    return abstract_outputs(shapes=[(variable.aval.shape, variable.aval.dtype) for variable in jaxpr.outvars])


_kernel_p = Primitive("jaxcensor_kernel")
_kernel_p.multiple_results = True
_kernel_p.def_impl(lambda *args, **params: jax.jit(functools.partial(_kernel_p.bind, **params))(*args))
_kernel_p.def_abstract_eval(_result_shapes)
mlir.register_lowering(_kernel_p, mlir.lower_fun(_plain, multiple_results=True))
mlir.register_lowering(_kernel_p, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_kernel_p] = _jvp
batching.primitive_batchers[_kernel_p] = _batch
partial_eval.dce_rules[_kernel_p] = _eliminate_dead_outputs
