"""Deciding which values a kernel stores, where XLA would compute them again for each element that reads them."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .fusion import LIBRARY_SUM, builds_kernel, lowers_kernel

Tree = TypeVar("Tree")

_LEAST_JOINED = 8  # numbers; fewer are quicker apart


def stored(tree: Tree) -> Tree:
    """The same arrays. In a kernel each is computed once, and so are its tangent and its cotangent."""
    return jax.tree.map(_stored_p.bind, tree) if builds_kernel() else tree


class Flattening(NamedTuple):
    """Maps between a pytree of small arrays and one vector, on which a sum is one loop in place of several."""

    pieces: Callable[[Any], Any]  # of that vector, to be written where they belong
    join: Callable[[Any], Any]
    split: Callable[[Any], Any]

    @classmethod
    def none(cls) -> "Flattening":
        """One that leaves a pytree as it is."""
        return cls(lambda tree: tree, lambda tree: tree, lambda tree: tree)

    @classmethod
    def of(cls, like: Any, terms: int) -> "Flattening":
        """For a sum of so many `terms`. It is `none` where there is no kernel, or nothing to gain in one."""
        leaves, structure = jax.tree.flatten(like)
        *stops, size = itertools.accumulate(leaf.size for leaf in leaves)
        if not (builds_kernel() and stops and _LEAST_JOINED <= size < LIBRARY_SUM / terms):
            return cls.none()

        def pieces(tree: Any) -> list[jax.Array]:
            return stored([leaf.ravel() for leaf in jax.tree.leaves(tree)])

        # A concatenation copies whole blocks only if nothing is fused with it. That of a cotangent comes from `split`.
        def join(tree: Any) -> jax.Array:
            return stored(jnp.concatenate(pieces(tree)))

        def split(vector: jax.Array) -> Any:
            parts = stored(jnp.split(stored(vector), stops))
            return jax.tree.unflatten(structure, [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves)])

        return cls(pieces, join, split)


def _through_a_call(value: Any) -> Any:
    """XLA fuses nothing across a call that it may not inline. An optimization barrier is gone before it fuses."""
    if not lowers_kernel.get():  # the function could not be fused after all, and there a call would only cost time
        return value
    return set_xla_metadata(jax.jit(lambda same: same)(value), inlineable="false")


_stored_p = Primitive("jaxcensor_stored")
_stored_p.def_impl(lambda value: value)
_stored_p.def_abstract_eval(lambda shape: shape)
mlir.register_lowering(_stored_p, mlir.lower_fun(_through_a_call, multiple_results=False), cacheable=False)
ad.deflinear2(_stored_p, lambda cotangent, _: [_stored_p.bind(ad.instantiate_zeros(cotangent))])
batching.defvectorized(_stored_p)
