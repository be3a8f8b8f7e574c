"""The problems whose exact answers are in the reference folder. The tests use them too."""

from pathlib import Path

import numpy as np
import pandas as pd
from jax import Array

import jaxcensor as jc


class Decay(jc.Model):
    rate: float = jc.parameter(0.2, jc.Log())
    level: float = jc.parameter(0.0)

    states = {"x": jc.Identity()}
    outputs = {"y": jc.Identity()}

    def dynamics(self, t: Array, x: jc.Values, u: jc.Values) -> dict[str, Array]:
        return {"x": self.rate * (self.level - x.x)}

    def observe(self, t: Array, x: jc.Values, u: jc.Values) -> dict[str, Array]:
        return {"y": x.x}


def ou(
    rate: float = 0.2,
    q: float = 0.5,
    r: float = 0.3,
    sd: float = 1.0,
    mean: float = 0.0,
    level: float = 0.0,
    t0: float = 0.0,
    bounds: tuple | None = None,
) -> jc.System:
    """dx = rate (level - x) dt + q dW, read with noise of sd r."""
    initial = {"x": jc.Prior(mean, sd=sd, bounds=bounds)}
    return jc.System(
        Decay(rate=rate, level=level), initial=initial, process_sd={"x": q}, observation_sd={"y": r}, t0=t0
    )


def ou_reference(shared: Path, name: str) -> tuple[pd.DataFrame, jc.Data]:
    table = pd.read_csv(shared / f"reference/ou_{name}.csv")
    return table, jc.Data.from_intervals(table.time, {"y": (table.lower, table.upper)})


def actg315(shared: Path) -> tuple[jc.Data, pd.DataFrame, np.ndarray]:
    """The patients, the exact posterior, and which places of the batch are real rows."""
    data = jc.read(shared / "data/actg315.csv", outputs={"rna": "log10.RNA."}, log10=["rna"], below={"rna": 100})
    return data, pd.read_csv(shared / "reference/actg315_posterior.csv"), ~np.isnan(data.times)


def distance(estimate: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> float:
    """The mean error, in exact posterior sds."""
    return np.mean(np.abs(estimate - mean) / sd)
