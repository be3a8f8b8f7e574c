"""Timing, child processes and tables, for the other benchmarks."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("JAXCENSOR_SHARED", "../shared"))
LAST_RELEASE = "eaac200"
Clock = Callable[[], float]


def seconds(function: Callable[[], Any], clock: Clock = time.perf_counter) -> tuple[float, Any]:
    start = clock()
    result = jax.block_until_ready(function())
    return clock() - start, result


def race(
    functions: dict[str, Callable[[], Any]], rounds: int = 15, clock: Clock = time.perf_counter
) -> dict[str, float]:
    """The best time of each, warm. They take turns, so that a busy machine slows them alike."""
    best = dict.fromkeys(functions, float("inf"))
    for _ in range(rounds + 1):
        for name, function in functions.items():
            best[name] = min(best[name], seconds(function, clock)[0])
    return best


def cpu_seconds(function: Callable[[], Any]) -> float:
    """Of all this process's threads. Other work on the machine changes it less than the time on the clock."""
    return seconds(function, time.process_time)[0]


@contextlib.contextmanager
def released(commit: str) -> Iterator[Path]:
    """A folder for `in_child`, with the package and studies of this commit, and the benchmarks as they are."""
    with tempfile.TemporaryDirectory() as folder:
        line = ["git", "archive", commit, "jaxcensor", "studies"]
        archive = subprocess.run(line, cwd=ROOT, check=True, capture_output=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        Path(folder, "benchmarks").symlink_to(ROOT / "benchmarks")
        yield Path(folder)


def in_child(
    module: str, function: str, *args: Any, cores: int | None = None, folder: Path | None = None
) -> tuple[Any, float]:
    """Call a function in a new process with no compiled code. Returns its result, and the peak memory in MB.

    A `jaxcensor` in `folder` is used in place of the installed one.
    """
    program = (
        f"import os, json, resource\nif {cores}: os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])\n"
        f"from benchmarks.{module} import {function} as function\nresult = function(*{args!r})\n"
        "peak = [line for line in open('/proc/self/status') if line.startswith('VmHWM')][0].split()[1]\n"
        "print(json.dumps([result, int(peak) / 1024]))"
    )
    cold = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=folder, env=cold, stdout=subprocess.PIPE, text=True, check=True
    )
    return tuple(json.loads(done.stdout.splitlines()[-1]))


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, a line at a time as its rows are computed."""
    print(f"\n### {title}\n\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )
