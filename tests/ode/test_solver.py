"""The default Runge-Kutta pair has the order and the stability that it claims."""

import functools
import math

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcensor as jc
from tests.systems import Decay

TABLEAU = jc.EKF().solver.tableau
STAGES = np.array([np.pad(row, (0, TABLEAU.num_stages - len(row))) for row in ([], *TABLEAU.a_lower)])


@functools.cache
def trees(order):
    """The rooted trees with this many nodes, each a sorted tuple of its subtrees."""
    if order == 1:
        return {()}
    return {
        tuple(sorted((*rest, new))) for size in range(1, order) for new in trees(size) for rest in trees(order - size)
    }


def weights_and_integral(tree):
    """Butcher's elementary weight at each stage, the tree's order, and one over its density."""
    parts = [weights_and_integral(branch) for branch in tree]
    order = 1 + sum(part[1] for part in parts)
    weights = math.prod((STAGES @ part[0] for part in parts), start=np.ones(len(STAGES)))
    return weights, order, math.prod(part[2] for part in parts) / order


def test_the_pair_has_orders_five_and_four():
    assert [len(trees(order)) for order in range(1, 6)] == [1, 1, 2, 4, 9]
    for weights, order, integral in (weights_and_integral(tree) for size in range(1, 6) for tree in trees(size)):
        assert TABLEAU.b_sol @ weights == pytest.approx(integral, abs=1e-14)
        assert abs(TABLEAU.b_error @ weights) < 1e-14 if order < 5 else abs(TABLEAU.b_error @ weights) > 1e-5


def test_a_step_of_twelve_time_constants_is_stable():
    unit = np.eye(len(STAGES))
    ones = np.ones(len(STAGES))
    assert max(abs(np.linalg.solve(unit + z * STAGES, ones)[-1]) for z in np.linspace(0.01, 12.3, 500)) < 1


def test_a_stiff_model_takes_under_half_the_steps_of_tsit5():
    system = jc.System(
        Decay(rate=500.0), initial={"x": jc.Prior(1.0, sd=1)}, process_sd={"x": 1}, observation_sd={"y": 1}
    )
    ours, usual = (
        jc.filter(system, jc.Data([10.0], {}), method=method) for method in (jc.EKF(), jc.EKF(solver=diffrax.Tsit5()))
    )
    assert ours.states["x"].sd == pytest.approx(1000**-0.5, rel=1e-5)
    assert ours.steps < 0.5 * usual.steps


def test_a_short_interval_costs_one_step_and_does_not_shorten_the_next():
    system = jc.System(Decay(rate=2.0), initial={"x": jc.Prior(1.0, sd=1)}, observation_sd={"y": 1})
    days = np.arange(1.0, 7.0)
    daily = jc.filter(system, jc.Data(days, {}))
    paired = jc.filter(system, jc.Data(np.sort([*days, *days + 1e-4]), {}))
    assert paired.steps <= daily.steps + len(days) + 1
    np.testing.assert_allclose(paired.states["x"].sd[::2], np.exp(-2 * days), rtol=1e-3)


class Switched(Decay):
    def dynamics(self, t, x, u):
        return {"x": jnp.where(t > self.level, 1.0, 0.0)}


@pytest.mark.filterwarnings("ignore:.*may step over it")
def test_a_jump_that_the_model_does_not_declare_is_noticed_anywhere_in_a_step():
    for moment in np.linspace(0.02, 0.98, 25):
        system = jc.System(Switched(level=moment), initial={"x": jc.Prior(1.0, sd=0)}, observation_sd={"y": 1})
        assert jc.filter(system, jc.Data([1.0], {})).states["x"].mean == pytest.approx(2 - moment, abs=2e-4)
