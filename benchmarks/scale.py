"""Long series, large batches, a cluster and a large ensemble: time and memory. All the data are simulated."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxcensor as jc

from .lorenz96 import lorenz96
from .measure import in_child, seconds, table

TIMES = np.arange(1, 151) / 5


def oscillations(rows: int) -> jc.Data:
    times = np.arange(1, rows + 1) / 5
    readings = 1 + 2 * np.cos(2 * times) + 0.55 * np.random.default_rng(0).normal(size=rows)
    return jc.Data(times, {"y": readings}).censor(below={"y": 0})


def long_series(rows: int, verb: str) -> float:
    data = oscillations(rows)
    return min(seconds(lambda: getattr(jc, verb)(jc.models.oscillator(), data).log_likelihood)[0] for _ in range(2))


def _final_alpha(drawn: jc.Simulation) -> np.ndarray:
    return (
        jc.filter(jc.models.oscillator(), drawn.data.censor(below={"y": 0}), censoring=jc.Window(), progress=False)
        .parameters["alpha"]
        .mean[:, -1]
    )


def realisations(count: int, summaries: bool, client: Any = None) -> np.ndarray:
    if summaries:
        return jc.simulate(
            jc.models.oscillator(), TIMES, key=0, n=count, summary=_final_alpha, client=client, progress=False
        )
    return _final_alpha(jc.simulate(jc.models.oscillator(), TIMES, key=0, n=count, progress=False))


def timed_realisations(count: int, summaries: bool) -> list[float]:
    """The seconds for compiling, on two subjects, and then for the batch."""
    return [seconds(lambda size=size: realisations(size, summaries))[0] for size in (2, count)]


def ensemble() -> list[float]:
    system, twin, data = lorenz96(states=400, rows=150, key=0)
    runs = [
        jc.filter(system, data, method=jc.EnKF(100, inflation=1.02), censoring=rule, key=1)
        for rule in (jc.Mixture(), jc.Drop(), jc.Substitute())
    ]
    return [float(np.sqrt(np.mean((run.states["x"].mean - twin.states["x"])[50:] ** 2))) for run in runs]


def batches() -> Iterator[tuple]:
    def row(count: int, summaries: bool, cores: int) -> tuple:
        (compiling, running), memory = in_child("scale", "timed_realisations", count, summaries, cores=cores)
        return f"{count:,}", "summaries" if summaries else "everything", cores, compiling, running, round(memory)

    turns = [[row(10_000, False, cores) for cores in (2, 1)] for _ in range(3)]
    yield from (min(rows, key=lambda cells: cells[4]) for rows in zip(*turns))
    yield from (row(count, True, 2) for count in (10_000, 100_000))


def cluster() -> Iterator[tuple]:
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as local,
        Client(local) as client,
    ):
        yield 1000, float(np.abs(realisations(1000, True, client) - realisations(1000, True)).max())


def lengths() -> Iterator[tuple]:
    for verb, counts in [("filter", (10_000, 100_000, 1_000_000)), ("smooth", (10_000, 50_000, 100_000))]:
        for rows in counts:
            time, memory = in_child("scale", "long_series", rows, verb)
            yield verb, f"{rows:,}", time, round(memory)


def main() -> None:
    table("One long oscillator series", ["Verb", "Rows", "Seconds", "Peak MB"], lengths())
    table(
        "Oscillators simulated and filtered",
        ["Realisations", "Kept", "Cores", "Compiling, s", "Running, s", "Peak MB"],
        batches(),
    )
    table("Dask beside the local run", ["Realisations", "Largest difference"], cluster())
    errors, memory = in_child("scale", "ensemble")
    table(
        "Lorenz-96, 400 states: RMSE of EnKF(100)",
        ["Censored update", "Drop", "Substitute", "Peak MB"],
        [(*errors, round(memory))],
    )
