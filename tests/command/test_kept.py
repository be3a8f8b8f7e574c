"""How programs are compiled, and kept on disk for a command."""

import uuid

import numpy as np
import pytest

import jaxcensor as jc
from jaxcensor._jobs import compiled
from jaxcensor._tuned import kept, tiers

HIDDEN = {"rate": 1.0, "lag": 0.0}


class Loss(jc.Model):
    states = {"x": jc.Identity()}
    outputs = {"y": jc.Identity()}

    def dynamics(self, t, x, u):
        return {"x": -HIDDEN["rate"] * x.x}

    def observe(self, t, x, u):
        return {"y": x.x}

    def dose_timing(self, amount, state, u):
        return {"lag": HIDDEN["lag"]}


def test_a_kept_program_is_used_only_while_it_is_whole_and_the_model_is_the_same(tmp_path, monkeypatch):
    (tmp_path := tmp_path / uuid.uuid4().hex).mkdir()  # which JAX's cache has never met
    built, build = [], kept._built
    monkeypatch.setattr(kept, "_built", lambda *arguments: built.append(1) or build(*arguments))
    system = jc.System(Loss(), initial={"x": jc.Prior(0, sd=0)}, observation_sd={"y": 1})
    data = jc.Data([2.0], {"y": [1.0]}, doses=[jc.Dose(0.5, 1.0, "x")])

    def compilations_after(**changes):
        for name, value in changes.items():
            monkeypatch.setitem(HIDDEN, name, value)
        monkeypatch.setattr(compiled._call, "store", kept.Store(tmp_path))  # as a new process has
        exact = np.exp(-HIDDEN["rate"] * (1.5 - HIDDEN["lag"]))
        assert jc.filter(system, data).states["x"].mean[0] == pytest.approx(exact, rel=1e-5)
        return len(built)

    assert [compilations_after(), compilations_after()] == [1, 1]
    (program,) = tmp_path.glob("*.program")
    program.write_bytes(program.read_bytes()[:-9])
    assert compilations_after() == 2
    count = compilations_after()  # which is still right, though the last came from JAX's cache
    assert [compilations_after(rate=2.0), compilations_after(lag=0.5)] == [count + 1, count + 2]


def test_small_work_is_compiled_well_once_it_has_recurred(monkeypatch):
    doubled, used = tiers.Tiered(lambda x: 2 * x), []
    monkeypatch.setattr(tiers, "_PATIENCE", 0.0)
    monkeypatch.setattr(doubled, "well", lambda x, well=doubled.well: used.append(x) or well(x))
    assert [doubled(np.array(x), small="same", wide=False, name=None) for x in range(4)] == [0, 2, 4, 6]
    assert used == [2, 3]  # the first call compiled, so only the second was charged
