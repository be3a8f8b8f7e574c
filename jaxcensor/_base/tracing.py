"""What can be told of a function from its traced form, without running it."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.interpreters import partial_eval

_JUMPS = frozenset({"round", "floor", "ceil", "sign", "rem", "lt", "le", "gt", "ge", "eq", "ne", "argmax", "argmin"})


def inner_programs(equation: Any) -> list[Any]:
    """The bodies of a loop, a branch or a call."""
    return [getattr(value, "jaxpr", value) for value in jax.tree.leaves(equation.params) if hasattr(value, "eqns")]


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from _equations(inner)


def depends_on(function: Callable[..., jax.Array], first: jax.Array, *others: jax.Array) -> bool:
    """Whether the result is computed from the first argument."""
    used = partial_eval.dce_jaxpr(jax.make_jaxpr(function)(first, *others).jaxpr, [True])[1]
    return used[-1 - len(others)]


def is_affine(function: Callable[[jax.Array], jax.Array], point: jax.Array) -> bool:
    """Whether the function is seen to have no jump, and the same derivative everywhere."""
    if depends_on(lambda at, direction: jax.jvp(function, (at,), (direction,))[1], point, point):
        return False
    return not any(equation.primitive.name in _JUMPS for equation in _equations(jax.make_jaxpr(function)(point).jaxpr))
