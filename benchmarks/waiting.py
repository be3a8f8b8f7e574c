"""What people wait for, in CPU seconds, beside the last release, which is taken from git.

Each figure is from a fresh process. The functions that run in those processes use only what both releases have.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxcensor as jc

from . import banks, peers
from .measure import LAST_RELEASE, ROOT, SHARED, cpu_seconds, in_child, race, released, table
from .populations import theophylline
from .scale import realisations

_TURNS = 2  # since a shared machine's speed drifts
_SUBJECTS = 256
_OSCILLATORS = 10_000
Readings = dict[str, list[float]]


def cold_solve() -> float:
    def field(t: jax.Array, x: jax.Array, _: None) -> jax.Array:
        return jnp.stack([-1.58 * x[0], 1.58 * x[0] - 2.75 / 31.6 * x[1]])

    times = theophylline(SHARED).data.times[0]
    control = diffrax.PIDController(rtol=1e-6, atol=1e-8)
    solve = partial(diffrax.diffeqsolve, saveat=diffrax.SaveAt(ts=times), stepsize_controller=control)
    return cpu_seconds(
        lambda: solve(diffrax.ODETerm(field), diffrax.Tsit5(), 0, times[-1], None, jnp.array([320.0, 0]))
    )


def cold_smooth(tiered: bool) -> float:
    if not tiered:
        from jaxcensor._kernels import tiers

        tiers._PATIENCE = -1.0  # so that the first call is already optimised
    system = jc.models.pk(clearance=2.8, volume=32, absorption=1.5)
    data = theophylline(SHARED).data
    return cpu_seconds(lambda: jc.smooth(system, data, iterations=5, progress=False).log_likelihood)


def gradient(readings: Readings, censored: bool) -> list[float]:
    """For the nine noise levels of the speed problem: the first call, a later one in ms, and that in filter runs."""
    system = banks.poor_start()
    data = jc.Data(banks.DAYS, readings, inputs=banks.THERAPY)
    data = data.censor(below=banks.LIMIT) if censored else data

    def of_noise(noise: tuple) -> float:
        return jc.filter(eqx.tree_at(lambda s: (s.process_sd, s.observation_sd), system, noise), data).log_likelihood

    noise = jax.tree.map(jnp.asarray, (system.process_sd, system.observation_sd))
    both = partial(jax.jit(jax.value_and_grad(of_noise)), noise)
    first = cpu_seconds(both)
    times = race({"filter": partial(jax.jit(of_noise), noise), "both": both}, rounds=30, clock=time.process_time)
    return [first, 1e3 * times["both"], times["both"] / times["filter"]]


def peer_gradient(readings: Readings) -> list[float]:
    """The first call, and a later one in ms."""
    both = partial(jax.jit(jax.value_and_grad(peers.cd_dynamax_of_noise(jc.Data(banks.DAYS, readings)))), peers.NOISE)
    return [cpu_seconds(both), 1e3 * race({"both": both}, rounds=2, clock=time.process_time)["both"]]


def batch() -> float:
    """Milliseconds for each subject, once compiled."""
    warnings.simplefilter("ignore")  # the start is poor on purpose
    run = partial(jc.filter, banks.poor_start(), progress=False)
    data = banks.truth(0, _SUBJECTS).data
    run(jc.Data.stack([data[0], data[1]]))
    return 1e3 * cpu_seconds(lambda: run(data).log_likelihood) / _SUBJECTS


def oscillators() -> list[float]:
    """Compiling, on two subjects, and then the batch."""
    return [cpu_seconds(partial(realisations, count, False)) for count in (2, _OSCILLATORS)]


def command(release: Path, folder: str, *arguments: object) -> float:
    """The whole process, with its cache in `folder`."""
    before = os.times()
    line = [sys.executable, "-m", "jaxcensor", *map(str, arguments)]
    environment = os.environ | {"JAXCENSOR_CACHE": f"{folder}/cache"}
    subprocess.run(line, cwd=release, env=environment, check=True, capture_output=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def actg315(earlier: Path, release: Path) -> list[float]:
    """`smooth`, with its report: the first time, and again."""
    files = [earlier / "studies/actg315.toml", SHARED.resolve() / "data/actg315.csv"]
    with tempfile.TemporaryDirectory() as folder:
        return [command(release, folder, "smooth", *files, "--out", f"{folder}/out") for _ in range(2)]


def demo(earlier: Path, release: Path) -> list[float]:
    """The first time, and again. Both releases get the `earlier` one's study, and so make as many draws."""
    with tempfile.TemporaryDirectory() as case, tempfile.TemporaryDirectory() as folder:
        command(earlier, case, "example", "relapse", case)
        arguments = ["sample", f"{case}/study.toml", f"{case}/data.csv", "--out", f"{folder}/out", "--compare"]
        return [command(release, folder, *arguments) for _ in range(2)]


def from_cold(earlier: Path) -> Iterator[tuple]:
    calls = {
        "Diffrax": partial(in_child, "waiting", "cold_solve"),
        "`smooth(iterations=5)`": partial(in_child, "waiting", "cold_smooth", True),
        "Without `Tiered`": partial(in_child, "waiting", "cold_smooth", False),
        f"In {LAST_RELEASE}": partial(in_child, "waiting", "cold_smooth", True, folder=earlier),
    }
    times = np.mean([[call()[0] for call in calls.values()] for _ in range(_TURNS)], axis=0)
    return zip(calls, times, times / times[0])


def gradients(earlier: Path) -> Iterator[tuple]:
    data = banks.truth(0).data
    readings = {name: data.intervals(name)[0].tolist() for name in data.outputs}
    if importlib.util.find_spec("cd_dynamax"):
        yield "cd-dynamax, uncensored", *in_child("waiting", "peer_gradient", readings)[0], ""
    for title, censored in (("censored", True), ("uncensored", False)):
        for name, folder in (("Now", ROOT), (LAST_RELEASE, earlier)):
            yield f"{name}, {title}", *in_child("waiting", "gradient", readings, censored, folder=folder)[0]


def beside(earlier: Path) -> Iterator[tuple]:
    def rows(titles: list[str], measure: Callable[[Path], list[float]]) -> Iterator[tuple]:
        turns = [[measure(release) for release in (earlier, ROOT)] for _ in range(_TURNS)]
        for title, before, now in zip(titles, *np.mean(turns, axis=0)):
            yield title, before, now, now / before

    def child(function: str) -> Callable[[Path], list[float]]:
        return lambda release: np.atleast_1d(in_child("waiting", function, folder=release)[0]).tolist()

    yield from rows(["The demo, first, s", "Repeated, s"], partial(demo, earlier))
    if SHARED.is_dir():
        yield from rows(["ACTG 315 command, first, s", "Repeated, s"], partial(actg315, earlier))
    yield from rows([f"A subject among {_SUBJECTS}, ms"], child("batch"))
    yield from rows([f"{_OSCILLATORS:,} oscillators: compiling, s", "Running, s"], child("oscillators"))


def main() -> None:
    with released(LAST_RELEASE) as earlier:
        table("Gradients", ["", "First, s", "Later, ms", "Later, in filter runs"], gradients(earlier))
        if SHARED.is_dir():
            table("Theophylline, from cold", ["Call", "Seconds", "Times Diffrax"], from_cold(earlier))
        table("Beside the last release", ["", LAST_RELEASE, "Now", "Ratio"], beside(earlier))
