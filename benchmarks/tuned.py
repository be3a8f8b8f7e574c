"""What each part of `jaxcensor._kernels` buys: the time without it, over the time with it. Simulated data."""

import contextlib
import os
from collections.abc import Callable, Iterator
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxcensor as jc

from . import banks
from .measure import race, table


class Neural(jc.Model):
    net: eqx.nn.MLP
    states = {"x": jc.Identity(shape=2)}
    outputs = {"y": jc.Identity()}

    def dynamics(self, t: jax.Array, x: jc.Values, u: jc.Values) -> dict[str, jax.Array]:
        return {"x": self.net(x.x).at[0].add(-x.x[0])}

    def observe(self, t: jax.Array, x: jc.Values, u: jc.Values) -> dict[str, jax.Array]:
        return {"y": x.x.sum()}


def compiled(function: Callable, argument: object, change: contextlib.AbstractContextManager) -> Callable:
    jax.clear_caches()
    with change:
        program = eqx.filter_jit(function).lower(argument).compile()
    return lambda: program(argument)


def gains() -> Iterator[tuple]:
    speed = banks.poor_start()
    data = banks.truth(0).data
    oscillator = jc.models.oscillator()
    swings = jc.models.twin("oscillator", key=0).data
    model = Neural(eqx.nn.MLP(2, 2, 16, 2, activation=jnp.tanh, key=jax.random.key(0)))
    neural = jc.System(model, initial={"x": jc.Prior(1.0, sd=1)}, observation_sd={"y": 1})
    waves = jc.Data(np.arange(200) / 10, {"y": np.sin(np.arange(200) / 10)})

    def fit_to(data: jc.Data) -> Callable:
        return lambda system: jc.filter(system, data, throw=False).log_likelihood.sum()

    plain = mock.patch.dict(os.environ, JAXCENSOR_PLAIN="1")
    without = {
        "`fused`": (fit_to(data), speed, mock.patch("jaxcensor._filters.step.fused", lambda run, _: run())),
        "`matmul`": (fit_to(data), speed, mock.patch("jaxcensor._kernels.fusion._SMALL_PRODUCT", 0)),
        "`fusable`": (fit_to(waves), neural, mock.patch("jaxcensor._kernels.fusion.rewritten", lambda run, _: run())),
        "`while_loop`": (
            eqx.filter_grad(fit_to(swings)),
            jax.tree.map(jnp.asarray, oscillator),
            mock.patch("jaxcensor._kernels.loop.switched_off", lambda: True),
        ),
        "`stored`, `Flattening`": (
            eqx.filter_grad(fit_to(data)),
            jax.tree.map(jnp.asarray, speed),
            mock.patch("jaxcensor._kernels.storing.builds_kernel", lambda: False),
        ),
        "All": (fit_to(data), speed, plain),
    }
    for name, (function, system, change) in without.items():
        both = {"with": contextlib.nullcontext(), "without": change}
        times = race({side: compiled(function, system, patch) for side, patch in both.items()}, rounds=5)
        yield name, times["without"] / times["with"]


def main() -> None:
    table("The tuned path", ["Part", "Times as long without it"], gains())
