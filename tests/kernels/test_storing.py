"""Storing a value, or joining a pytree into one vector, changes no number in a kernel, in either mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcensor._kernels import Flattening, fused, stored

POINT = np.array([0.3, -0.7, 1.1])
needs_kernels = pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="this JAX fuses loops unasked")


def through_one_vector(point):
    tree = {"vector": stored(jnp.exp(point)), "matrix": jnp.outer(point, point[:2]), "none": None}
    _, join, split = Flattening.of(tree, terms=10)
    squares = split(jax.tree.map(jnp.square, join(tree)))
    return squares["matrix"].sum(1) * squares["vector"]


def directly(point):
    return point**2 * (point[:2] ** 2).sum() * jnp.exp(2 * point)


@pytest.mark.newest_jax
@pytest.mark.parametrize("transform", [lambda function: function, jax.jacfwd, jax.jacrev, jax.hessian])
def test_values_and_derivatives_are_those_of_plain_jax(transform):
    in_kernel = transform(lambda point: fused(lambda: through_one_vector(point)))
    np.testing.assert_allclose(jax.jit(in_kernel)(POINT), transform(directly)(POINT), rtol=1e-12)


@needs_kernels
def test_xla_computes_a_stored_value_once():
    def exponentials(keep):
        def products(x):
            grown = keep(jnp.exp(x))
            return jnp.stack([grown[0] * grown[1], grown[1] * grown[2]])

        text = jax.jit(lambda x: fused(lambda: products(x))).lower(POINT).compile().as_text()
        return [body for body in text.split("\n\n") if " exponential(" in body]

    assert any(" multiply(" in body for body in exponentials(lambda same: same))
    assert not any(" multiply(" in body for body in exponentials(stored))


def test_a_function_that_cannot_be_fused_pays_for_no_call():
    program = jax.jit(lambda x: fused(lambda: jnp.sort(stored(jnp.exp(x)))))
    assert "inlineable" not in program.lower(POINT).as_text()


@needs_kernels
@pytest.mark.parametrize(("size", "vectors"), [(1, 2), (14, 1), (15, 2)])
def test_arrays_stay_apart_if_tiny_or_too_large_to_sum_in_a_kernel(size, vectors):
    matrices = [jnp.ones((size, size))] * 2
    joined = jax.eval_shape(lambda: fused(lambda: Flattening.of(matrices, terms=10).join(matrices)))
    assert len(jax.tree.leaves(joined)) == vectors
