"""The compiled work of a cohort's fit: each subject's model, run from given values of its constants."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._description.problem import Given, Problem
from .._description.system import System, output_layout
from .._gaussian.censoring import Window
from .._jobs import batches
from .._jobs.job import Job, Packed
from .._jobs.options import Client
from .._methods.sampling import Sampler
from .._recursions.members import PathTracker
from .._recursions.scored import scores
from .._recursions.step import Status, run
from .._recursions.timeline import Series, first_inputs
from .._recursions.tracker import Settings
from .space import Space

BLOCK = 32  # draws of one subject
_CHUNK = 64  # blocks


def path_settings(settings: Settings) -> Settings:
    """For single paths, with the same solver."""
    method = settings.method
    sampler = Sampler(solver=method.solver, rtol=method.rtol, atol=method.atol, max_steps=method.max_steps)
    return Settings(sampler, Window(0), covariance=False, code=settings.code)


def _starts(system: System, settings: Settings, series: Series, points: Array) -> Array:
    """A constant that is NaN does not vary, and takes its typical value."""
    problem = Problem(system)
    points = jnp.where(jnp.isnan(points), problem.prior()[0], points)
    starts = jax.vmap(problem.begun, (0, None))(points, first_inputs(series))
    return PathTracker(problem, path_settings(settings)).clipped(starts.T).T


def _scores(settings: Settings, dynamic: tuple, series: Series, _: Array, points: Array) -> tuple[Array, Status]:
    system, factors = dynamic
    return scores(Problem(system), settings, series, _starts(system, settings, series, points), factors)


def _predictions(settings: Settings, system: System, series: Series, seed: Array, points: Array) -> Array:
    report = run(Given(system, _starts(system, settings, series, points[None])[0]), settings, series, seed)[1]
    return jnp.where(report.valid[:, None], report.summary.predicted.mean, jnp.nan)


class Solver:
    """With no process noise, one solve gives a draw's likelihood under several observation sds."""

    def __init__(self, job: Job, space: Space, client: Client | None) -> None:
        self.job, self.space, self.client, self.series = job, space, client, job.pack().series
        self.filters = bool(job.system.process_sd) or job.settings.adapt is not None
        self.settings = job.settings if self.filters else path_settings(job.settings)
        self.cheap = space.only(lambda path: path[0] == "observation_sd") & (not self.filters)
        self.steps, self.solves = 0.0, 0

    def __call__(
        self, vector: np.ndarray, subjects: np.ndarray, points: np.ndarray, widths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For blocks of points, each of one subject: the log-likelihoods and failures.

        There is a log-likelihood for each of `_stencil`'s moves of the observation sds, by these `widths`.
        """
        system, layout = self.space.write(self.job.system, vector), output_layout(self.job.system)
        moved = [vector + widths * move for move in _stencil(self.cheap)]
        sds = np.stack([layout.join(self.space.write(system, one).observation_sd) for one in moved], axis=1)
        factors = np.divide(sds, sds[:, :1], out=np.ones(sds.shape), where=sds > 0)
        blocks = points.reshape(len(subjects), BLOCK, points.shape[1])
        values, status = self._each(_scores, self.settings, (system, factors), self.series, subjects, blocks)
        self.steps, self.solves = self.steps + status.steps.sum(dtype=float), self.solves + len(points)
        times = [time + self.series.origin[subjects, None] for time in status[1:4]]
        values = np.where((status.failure[..., None] == 0) & np.isfinite(values), values, -np.inf).astype(float)
        return values.reshape(len(points), -1), np.stack([status.failure, *times], -1).reshape(-1, 4)

    def quadratics(
        self, solve: Callable[[np.ndarray], np.ndarray], centre: np.ndarray, local: np.ndarray, widths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's gradient and Hessian along the `local` coordinates, by central differences.

        `solve` takes a move of the vector, and gives what `centre` holds for none.
        """
        coordinates, columns = np.flatnonzero(local), [tuple(move) for move in _stencil(self.cheap)]
        unit, size = np.eye(len(local), dtype=int)[coordinates], len(coordinates)
        solved = functools.cache(lambda move: solve(widths * move) if any(move) else centre)

        def both_ways(move: np.ndarray) -> list[np.ndarray]:
            ends = [(tuple(way * ~self.cheap), tuple(way * self.cheap)) for way in (move, -move)]
            return [solved(dear)[:, columns.index(cheap)] - centre[:, 0] for dear, cheap in ends]

        gradient, hessian = np.zeros((len(centre), size)), np.zeros((len(centre), size, size))
        with np.errstate(invalid="ignore"):
            for index, (up, down) in enumerate(map(both_ways, unit)):
                gradient[:, index], hessian[:, index, index] = (up - down) / 2, up + down
            for i, j in itertools.combinations(range(size), 2):
                cross = (sum(both_ways(unit[i] + unit[j])) - hessian[:, i, i] - hessian[:, j, j]) / 2
                hessian[:, i, j] = hessian[:, j, i] = cross
        sound, widths = np.isfinite(hessian).all((1, 2)), widths[coordinates]
        gradient[~sound], hessian[~sound] = 0.0, 0.0
        return gradient / widths, hessian / np.outer(widths, widths)

    def predictions(self, system: System, points: np.ndarray, informed: bool) -> np.ndarray:
        """Each subject's readings on their scales, from these constants, and if `informed` its earlier readings."""
        series, settings = self.series, dataclasses.replace(self.job.settings, censoring=Window(0))
        if not informed:
            series = series._replace(
                lower=np.full_like(series.lower, -np.inf), upper=np.full_like(series.upper, np.inf)
            )
        found = self._each(_predictions, settings, system, series, np.arange(len(points)), points)
        return found[:, : self.job.data.times.shape[1]]

    def _each(
        self,
        task: Callable,
        settings: Settings,
        dynamic: object,
        series: Series,
        subjects: np.ndarray,
        points: np.ndarray,
    ) -> Any:
        workers = batches.cores() if self.client is None else max(1, sum(self.client.nthreads().values()))

        def chunk(part: slice) -> Packed:
            filled = batches.fill(jax.tree.map(lambda array: array[subjects[part]], series), points[part], _CHUNK)
            return Packed(self.job.system, filled[0], self.job.seed, filled[1], (part.stop - part.start, 0))

        work = functools.partial(Packed.run, task=task, static=settings, dynamic=dynamic)
        outputs = batches.run_all(work, map(chunk, batches.cut(len(subjects), _CHUNK, workers)), workers, self.client)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *outputs)


def _stencil(moving: np.ndarray) -> list[np.ndarray]:
    """No move; then each of these coordinates, and each pair of them, both ways."""
    unit = np.eye(len(moving), dtype=int)[moving]
    moves = [*unit, *(first + second for first, second in itertools.combinations(unit, 2))]
    return [np.zeros(len(moving), int), *moves, *(-move for move in moves)]
