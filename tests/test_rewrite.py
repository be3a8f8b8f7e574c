"""Operations rewritten for the tuned CPU path keep their values and derivatives, and are fused."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcensor as jc
from jaxcensor._base.rewrite import rewritten

MATRIX = np.cos(np.arange(12.0)).reshape(3, 4)
FORMS = {
    "matrix by vector": lambda a: a @ a[0],
    "vector by matrix": lambda a: a[:, 1] @ a,
    "matrix by matrix": lambda a: jnp.einsum("ij,ik->kj", a, a[:, :2]),
    "within a call": jax.jit(lambda a: jax.nn.relu(a @ a.T)),
    "element": lambda a: a.at[1, -1].set(a[0, 0] ** 2),
    "column": lambda a: a.at[:, 2].add(a[:, 0] ** 2),
    "block": lambda a: a.at[1:, 1:3].subtract(a[:2, :2] ** 2),
    "out of range": lambda a: a.at[7].set(a[0]),
    "clipped": lambda a: a.at[7].set(a[0], mode="clip"),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_rewritten_operation_has_the_same_value_and_derivative(name):
    def changed(array):
        return rewritten(lambda: FORMS[name](array), 1000)

    program = str(jax.make_jaxpr(changed)(MATRIX))
    assert "dot_general" not in program and "scatter" not in program
    for ours, theirs in [(changed, FORMS[name]), (jax.jacrev(changed), jax.jacrev(FORMS[name]))]:
        np.testing.assert_allclose(jax.jit(ours)(MATRIX), jax.jit(theirs)(MATRIX), atol=1e-14)


class Neural(jc.Model):
    net: eqx.nn.MLP
    states = {"x": jc.Identity(shape=2)}
    outputs = {"y": jc.Identity()}

    def dynamics(self, t, x, u):
        return {"x": self.net(x.x).at[0].add(-x.x[0])}

    def observe(self, t, x, u):
        return {"y": np.array([1.0, 2.0]) @ x.x}


@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="later versions fuse without being asked")
def test_a_model_with_a_network_is_one_kernel():
    model = Neural(eqx.nn.MLP(2, 2, 16, 2, activation=jnp.tanh, key=jax.random.key(0)))
    system = jc.System(model, initial={"x": jc.Prior(1.0, sd=1)}, observation_sd={"y": 1})
    run = eqx.filter_jit(lambda system: jc.filter(system, jc.Data([1.0], {"y": [0.0]}), throw=False).log_likelihood)
    assert "xla_cpu_small_call" in run.lower(system).as_text()
