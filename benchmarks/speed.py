"""One series beside the peers; its gradient; and what a first call costs. It runs on whatever device JAX finds."""

import importlib.util
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxcensor as jc

from . import banks, peers
from .measure import in_child, race, seconds, table
from .scale import oscillations


def log_likelihood(system: jc.System, data: jc.Data, method: object = jc.EKF()) -> float:
    return jc.filter(system, data, method=method).log_likelihood


def beside_peers() -> Iterator[tuple]:
    system, data = banks.poor_start(), banks.truth(0).data
    ours = {"EKF": (data, jc.EKF), "EKF, censored": (data.censor(below=banks.LIMIT), jc.EKF), "UKF": (data, jc.UKF)}
    ours["EKF, Tsit5"] = (data, partial(jc.EKF, solver=diffrax.Tsit5()))
    runs = {name: partial(log_likelihood, system, series, method()) for name, (series, method) in ours.items()}
    tight = {name: log_likelihood(system, series, method(rtol=1e-10)) for name, (series, method) in ours.items()}
    runs["C yardstick"] = peers.c_ekf(data)
    if importlib.util.find_spec("cd_dynamax"):
        runs |= {"cd-dynamax EKF": peers.cd_dynamax(data), "cd-dynamax UKF": peers.cd_dynamax(data, unscented=True)}
    times = race(runs)
    runs["SciPy EKF"] = peers.scipy_ekf(data)
    times |= race({"SciPy EKF": runs["SciPy EKF"]}, rounds=1)
    for name, run in runs.items():
        own, value = "UKF" if "UKF" in name else "EKF", float(run())
        yield (
            name,
            f"{1e3 * times[name]:.1f}",
            times[name] / times[own],
            f"{value:.4f}",
            abs(value - tight.get(name, tight[own])),
        )


def by_solver(system: jc.System, data: jc.Data, *others: diffrax.AbstractSolver) -> Iterator[tuple]:
    methods = {type(solver).__name__: jc.EKF(solver=solver) for solver in (jc.EKF().solver, *others)}
    times = race({name: partial(log_likelihood, system, data, method) for name, method in methods.items()}, rounds=5)
    tight = log_likelihood(system, data, jc.EKF(rtol=1e-10))
    for name, method in methods.items():
        result = jc.filter(system, data, method=method)
        yield name, 1e3 * times[name], int(result.steps), abs(result.log_likelihood - tight)


def _made_up_readings() -> jc.Data:
    return jc.Data(banks.DAYS, {"cd4": np.full(364, 300.0), "rna": np.full(364, 1e4)}, inputs=banks.THERAPY)


def first_call() -> float:
    return seconds(partial(log_likelihood, banks.poor_start(), _made_up_readings()))[0]


def gradient() -> list[float]:
    system, data = banks.poor_start(), banks.truth(0).data.censor(below=banks.LIMIT)

    def of_noise(noise: tuple) -> float:
        return log_likelihood(eqx.tree_at(lambda s: (s.process_sd, s.observation_sd), system, noise), data)

    noise = jax.tree.map(jnp.asarray, (system.process_sd, system.observation_sd))
    both = partial(jax.jit(jax.value_and_grad(of_noise)), noise)
    first, times = seconds(both)[0], race({"filter": partial(log_likelihood, system, data), "both": both})
    return [times["both"] / times["filter"], first]


def command() -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAXCENSOR_CACHE": f"{folder}/cache"}
        run = partial(subprocess.run, cwd=folder, env=environment, check=True, capture_output=True)
        run([sys.executable, "-m", "jaxcensor", "example", "hcv", "case"])
        line = [sys.executable, "-m", "jaxcensor", "filter", "case/study.toml", "case/data.csv", "--out", "out"]
        times = [seconds(lambda: run(line).returncode)[0] for _ in range(4)]
    return [times[0], min(times[1:])]


def main() -> None:
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    table(
        "The speed problem",
        ["Filter", "ms", "Times ours", "Log-likelihood", "Its error against our tight run"],
        beside_peers(),
    )
    header = ["Solver", "ms", "Steps", "Error of the log-likelihood"]
    table(
        "The seven-state HIV twin, parameters tracked",
        header,
        by_solver(jc.models.hiv(), jc.models.twin("hiv", key=0).data, diffrax.Tsit5(), diffrax.Kvaerno5()),
    )
    table(
        "The oscillator, 10,000 rows", header, by_solver(jc.models.oscillator(), oscillations(10_000), diffrax.Tsit5())
    )
    (cost, compiling), memory = in_child("speed", "gradient")
    table(
        "Value and gradient for nine noise levels",
        ["Filter runs", "First call, s", "Peak MB"],
        [(cost, compiling, round(memory))],
    )
    table(
        "Waiting, in seconds",
        ["First `jc.filter`", "First `jaxcensor filter`", "Repeated"],
        [(in_child("speed", "first_call")[0], *command())],
    )
