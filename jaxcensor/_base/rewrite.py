"""Small matrix products and `.at[...]` updates in a user's model, put in forms that XLA can fuse."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

_UPDATES = {"scatter": lambda _, new: new, "scatter-add": jnp.add, "scatter-sub": jnp.subtract}


def rewritten(function: Callable[[], jax.Array], most: int) -> jax.Array:
    """`function()`, with the same value and derivatives. An operation that would need over `most` terms is left."""
    return jaxpr_as_fun(_rewrite(jax.make_jaxpr(function)(), most))()[0]


def _rewrite(closed: Any, most: int) -> Any:
    equations = [_equation(equation, most) for equation in closed.jaxpr.eqns]
    if all(new is old for new, old in zip(equations, closed.jaxpr.eqns)):
        return closed
    return ClosedJaxpr(closed.jaxpr.replace(eqns=equations), closed.consts)


def _equation(equation: Any, most: int) -> Any:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        body = _rewrite(params["jaxpr"], most)
        return equation if body is params["jaxpr"] else equation.replace(params=params | {"jaxpr": body})
    if name != "dot_general" and name not in _UPDATES:
        return equation
    shapes = [jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype) for variable in equation.invars]
    substitute = (
        _product(params, most, *shapes) if name == "dot_general" else _update(_UPDATES[name], params, most, *shapes)
    )
    if substitute is None or any(shape.dtype != equation.outvars[0].aval.dtype for shape in (shapes[0], shapes[-1])):
        return equation
    (call,) = jax.make_jaxpr(jax.jit(substitute))(*shapes).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _product(params: Any, most: int, left: Any, right: Any) -> Callable[..., jax.Array] | None:
    """Multiply and sum, for a small product along one axis."""
    (along_left, along_right), (batched, _) = params["dimension_numbers"]
    if batched or len(along_left) != 1 or not 0 < left.size * right.size <= most * left.shape[along_left[0]]:
        return None

    def product(left: jax.Array, right: jax.Array) -> jax.Array:
        left, right = jnp.moveaxis(left, along_left[0], -1), jnp.moveaxis(right, along_right[0], -1)
        return (jnp.expand_dims(left, range(left.ndim - 1, left.ndim + right.ndim - 2)) * right).sum(-1)

    return product


def _update(combine: Any, params: Any, most: int, array: Any, index: Any, new: Any) -> Callable[..., jax.Array] | None:
    """Masks, for an update of one element or one block of a small array."""
    numbers = params["dimension_numbers"]
    if index.ndim != 1 or numbers.operand_batching_dims or not 0 < array.size * new.size <= most:
        return None

    def update(array: jax.Array, index: jax.Array, new: jax.Array) -> jax.Array:
        new, changed = jnp.expand_dims(new, numbers.inserted_window_dims), jnp.array(True)
        starts = dict(zip(numbers.scatter_dims_to_operand_dims, index))
        for axis, (whole, part) in enumerate(zip(array.shape, new.shape)):
            start = jnp.clip(starts.get(axis, 0), 0, whole - part)
            goes_to = jnp.arange(whole)[:, None] == start + jnp.arange(part)
            new = jnp.moveaxis(jnp.where(goes_to, jnp.moveaxis(new, axis, -1)[..., None, :], 0).sum(-1), -1, axis)
            fits = (start == starts.get(axis, 0)) | (params["mode"] == lax.GatherScatterMode.CLIP)
            changed = changed[..., None] & goes_to.any(1) & fits
        return jnp.where(changed, combine(array, new), array).astype(array.dtype)

    return update
