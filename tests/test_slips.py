"""A newcomer's slips get advice, and what is printed shows the numbers."""

import math

import numpy as np
import pytest

import jaxcensor as jc

from .systems import CENSORED, MEASURED, Decay, ou


@pytest.mark.parametrize(
    "rate, advice",
    [
        (lambda t, x: np.exp(x.x), "jax.numpy"),
        (lambda t, x: math.log(t), "jax.numpy"),
        (lambda t, x: 1.0 if t > 3 else 0.0, "jnp.where"),
        (lambda t, x: x["x"], r"x\.name"),
        (lambda t, x: t.x, "first argument must be t"),
    ],
)
def test_a_slip_in_the_equations_is_named(rate, advice):
    class Slipped(Decay):
        def dynamics(self, t, x, u):
            return {"x": rate(t, x)}

    with pytest.raises(jc.InputError, match=f"Slipped.dynamics .*{advice}"):
        jc.filter(jc.System(Slipped(), initial={"x": jc.Prior(1, sd=1)}, observation_sd={"y": 1}), MEASURED)


def test_a_parameter_must_be_declared():
    with pytest.raises(jc.InputError, match="k: float = jc.parameter"):

        class Bare(Decay):
            speed = jc.parameter(1.0)

    class Plain(Decay):
        speed = 1.0

    with pytest.raises(jc.InputError, match="speed: float = jc.parameter"):
        jc.System(Plain(), initial={"x": jc.Prior(1, sd=1)}, track={"speed": jc.Prior(sd=1)}, observation_sd={"y": 1})


def test_an_sd_in_natural_units_on_a_log_scale_is_doubted():
    with pytest.warns(UserWarning, match="not in natural units"):
        jc.System(jc.models.Biphasic(), initial=jc.models.biphasic().initial, observation_sd={"rna": 500})


@pytest.mark.parametrize(
    "slip, error, advice",
    [
        (lambda: jc.Data([1], {"y": [2]}, below={"y": 1}), jc.InputError, "the limit itself goes in the values"),
        (lambda: jc.Data([1], {"y": [2]}, below=[True]), jc.InputError, "dicts of masks"),
        (lambda: jc.filter(ou(), MEASURED, doses=[]), jc.InputError, "Give it to jc.Data"),
        (lambda: jc.Data.stack([MEASURED], [159])[159], IndexError, 'write \\["159"\\]'),
    ],
)
def test_a_misplaced_argument_is_pointed_home(slip, error, advice):
    with pytest.raises(error, match=advice):
        slip()


def test_objects_print_their_numbers():
    assert repr(Decay(rate=0.25)) == "Decay(rate=0.25, level=0)"
    assert "1 measured, 0 censored, 1 missing" in repr(jc.Data([1, 2], {"y": [3, np.nan]}))
    last = jc.forecast(ou(), CENSORED, 20).states["x"][-1]
    assert f"{last.median:.5g}, 95% interval" in repr(last)
    batch = jc.filter(ou(), jc.Data.stack([MEASURED, jc.Data([1.0], {"y": [40.0]})], ["near", "far"]))
    assert f"{batch['far'].outputs['y'].median[-1]:.5g}" in repr(batch)
    assert "over 5 sd from their prediction: 1." in repr(batch) and "sd from" not in repr(batch["near"])
