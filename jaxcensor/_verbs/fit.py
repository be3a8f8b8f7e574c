"""`fit`: maximise the filter's log-likelihood."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._base import limits
from .._base.arrays import is_traced
from .._base.errors import InputError, SolverError, check_names, warn
from .._description.data import Data
from .._description.estimate import Estimate
from .._description.named import Named
from .._description.system import Prior, System
from .._fitting import curvature
from .._fitting.fit_result import PROFILE_DEPTH, Fit, Profile
from .._fitting.objective import Objective
from .._fitting.search import Found, default_optimizer, minimise
from .._fitting.space import Space
from .._gaussian.censoring import Censoring
from .._gaussian.sites import is_reading
from .._jobs.batches import progress_bar
from .._jobs.job import prepare
from .._jobs.options import Client, Devices, Key, Options
from .._jobs.packing import scaled_intervals
from .._jobs.reporting import analyse
from .._methods.moments import GaussianMethod
from .._methods.ode import Integrator
from .._recursions.adaptive import Adaptive

if TYPE_CHECKING:
    from optax import GradientTransformation

_NEGLIGIBLE = 0.01  # a change in log-likelihood
_RESTARTS = 8


def fit(
    system: System,
    data: Data,
    *,
    free: Sequence[str | Sequence[str]],
    optimizer: "GradientTransformation | None" = None,
    priors: Mapping[str, Prior] | None = None,
    starts: int = 1,
    steps: int = 500,
    tolerance: float = 1e-6,
    method: Integrator = Options.method,
    censoring: Censoring = Options.censoring,
    adapt: Adaptive | None = None,
    key: Key | None = None,
    throw: bool = True,
    progress: bool | None = None,
    chunk: int | None = None,
    devices: Devices | None = None,
    client: Client | None = None,
    **options: object,
) -> Fit:
    """Estimate parameters, initial states and noise levels by maximum likelihood, summed over a batch's subjects.

    - `free` lists names: a parameter (if tracked, its prior median), `"track.NAME.sd"`, `"initial.NAME"`,
      `"initial.NAME.sd"`, `"process_sd.NAME"`, `"observation_sd.NAME"`; `"process_sd"` or `"observation_sd"` for all
      that the system names; `"process_correlation"`, `"observation_correlation"` or `"initial_correlation"`. The
      system's values, in its units and shapes, are the start. A tuple of names ties them: they move together on
      their scale, so sds keep their ratio, and the estimate is the first one's.
    - `optimizer`: any Optax optimiser; L-BFGS by default. It stops after `steps`, or once the log-likelihood changes by
      less than `tolerance`.
    - `priors`: a `Prior` for any free name, with its sd on the estimate's scale.
    - `starts`: how many searches to make. Those after the first start at random about it, drawn by `key`.

    Takes the keywords of `filter`, with a Gaussian method.
    """
    chosen = Options.among(locals())
    if not isinstance(chosen.method, GaussianMethod):
        raise InputError(
            f"fit needs a smooth log-likelihood, which {type(chosen.method).__name__}'s is not. Use EKF, UKF or GHF."
        )
    if is_traced(system, data) or isinstance(system, list | tuple):
        raise InputError("fit takes one concrete System. Under jit or grad, use filter(...).log_likelihood.")
    limits.check_count("starts", starts, 1, 10_000)
    limits.check_count("steps", steps, 0, 10**7)
    job = prepare(system, data, dataclasses.replace(chosen, covariance=False), once=True)
    space = Space.of(system, free)
    search = _Search(Objective(job, chosen, space, priors or {}), optimizer or default_optimizer(), steps, tolerance)
    random, found = np.random.default_rng(job.seed), []
    with progress_bar("Fitting", None, chosen.progress) as advance:
        search.report = lambda value: advance(1, f"Fitting: log-likelihood {-value:.4f}")
        for index in range(starts):
            found.append(
                search.descend(search.start + (index > 0) * 0.5 * search.units * random.normal(size=len(search.start)))
            )
        best = min(found, key=lambda one: one.value)
        if not np.isfinite(best.value):
            reason = analyse(job, "filter").error or "The gradient of the log-likelihood is not finite."
            raise SolverError(f"fit cannot start from the system's values. {reason}")
        best = search.settle(search.revive(best))
    search.report = lambda value: None
    outcome = _conclude(search, best, int(is_reading(*scaled_intervals(system, job.data, chosen.censoring)).sum()))
    for note in outcome.notes:
        warn(note)
    return outcome


class _Search:
    def __init__(self, objective: Objective, optimizer: "GradientTransformation", steps: int, tolerance: float) -> None:
        self.objective, self.optimizer, self.steps, self.tolerance = objective, optimizer, steps, tolerance
        self.space, self.report, self.improvable = objective.space, lambda value: None, False
        self.start, self.bounded = self.space.read(objective.job.system), ~self.space.mask("units")
        self.units = np.where(self.bounded | (self.start == 0), 1.0, np.abs(self.start))

    def descend(self, start: np.ndarray, held: int | None = None) -> Found:
        """Minimise from `start`, with one coordinate `held` there."""
        moving = np.arange(len(start)) != held

        def function(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.objective(point)
            return value, gradient * moving

        return minimise(
            function, start, self.units, self.bounded, self.optimizer, self.steps, self.tolerance, self.report
        )

    def moved(self, point: np.ndarray, index: int, value: float) -> np.ndarray:
        return np.where(np.arange(len(point)) == index, value, point)

    def negligible(self, best: Found) -> np.ndarray:
        """Which standard deviations could as well be zero."""

        def gone(index: int) -> bool:
            return self.objective(self.moved(best.point, index, best.point[index] - 4))[0] < best.value + _NEGLIGIBLE

        return np.array([spread and gone(index) for index, spread in enumerate(self.space.mask("spread"))])

    def revive(self, best: Found) -> Found:
        """On a log scale, an sd that is far too small has no gradient. Try larger ones before believing it."""
        for index in np.flatnonzero(self.negligible(best) & (best.steps < self.steps)).tolist():
            top = max(self.start[index], best.point[index]) + 3
            trials = [self.moved(best.point, index, value) for value in np.linspace(best.point[index], top, 12)[1:]]
            trial = min(trials, key=lambda point: self.objective(point)[0])
            if self.objective(trial)[0] < best.value - 0.1 * _NEGLIGIBLE:
                again = self.descend(trial)
                best = again._replace(steps=best.steps + again.steps)
        return best

    def poll(self, best: Found) -> Found:
        """The best of this point and some small steps from it. A kink or a jump can mislead the gradient."""
        trials = [
            self.moved(best.point, index, best.point[index] + share * unit)
            for index, unit in enumerate(self.units)
            for share in (-0.05, -0.002, 0.002, 0.05)
        ]
        others = (Found(point, self.objective(point)[0], best.steps) for point in trials)
        return min(best, *others, key=lambda one: one.value)

    def settle(self, best: Found) -> Found:
        """Search on from any small step that improves the fit, and note whether one still does."""
        for _ in range(_RESTARTS):
            self.improvable = (nearby := self.poll(best)).value < best.value - 0.1 * _NEGLIGIBLE
            if not self.improvable or best.steps >= self.steps:
                break
            again = self.descend(nearby.point)
            best = again._replace(steps=best.steps + again.steps + 1)
        return best

    def profiler(self, best: Found, errors: np.ndarray) -> Callable[[str], Profile]:
        layout = self.space.layout

        def profile(name: str) -> Profile:
            check_names("free quantity", [name], [label for label in layout.labels if "_correlation." not in label])
            index = layout.labels.index(name)
            points = {self.space.on_scales(best.point)[index]: best.value}
            for sign in (-1, 1):
                step, found = 0.6 * (errors[index] if errors[index] > 0 else self.units[index]), best
                for _ in range(12):
                    step = min(step, 1.0) if self.bounded[index] else step
                    previous, found = (
                        found,
                        self.descend(self.moved(found.point, index, found.point[index] + sign * step), index),
                    )
                    if not np.isfinite(found.value):
                        warn(f"The filter fails part of the way along the profile of {name}, so that side stays open.")
                        break
                    points[self.space.on_scales(found.point)[index]] = found.value
                    if not found.value < best.value + PROFILE_DEPTH:
                        break
                    step *= 2 if found.value - previous.value < 0.1 else 1
            scale = dict(layout)[name.partition("[")[0]]
            where, values = np.array(sorted(points.items())).T
            return Profile(name, scale, scale.inverse(where), -values, -best.value)

        return profile


def _conclude(search: _Search, best: Found, readings: int) -> Fit:
    objective, space, labels = search.objective, search.space, np.array(search.space.layout.labels)
    negligible, gradient = search.negligible(best), objective(best.point)[1]
    matrix = curvature.hessian(objective, best.point, search.units, search.bounded)
    cov, undetermined, gain = curvature.analyse(matrix, gradient, search.bounded, negligible)
    gain = np.inf if search.improvable else gain
    profiler = search.profiler(best, np.where(negligible | undetermined, np.nan, np.sqrt(np.diag(cov))))
    slope = np.asarray(jax.jacfwd(space.reported)(best.point)) if space.blocks else np.diag(space.stretch(best.point))
    cov = slope @ cov @ slope.T
    errors = np.where(negligible | undetermined, np.nan, np.sqrt(np.diag(cov)))
    notes = [
        f"{label} runs to zero: the data fit as well without it, so it has no error bar."
        for label in labels[negligible]
    ]
    if undetermined.any():
        notes.append(
            f"The data cannot determine {', '.join(labels[undetermined])}. Fix some quantities, or give them priors."
        )
    if not gain < _NEGLIGIBLE and objective.failures:
        notes.append(
            f"The filter failed at {objective.failures} of the values tried, which may have held the search back. "
            "Scales that keep each state in its range, or bounds, make it sturdier."
        )
    if not gain < _NEGLIGIBLE:
        notes.append(
            f"The fit has not converged after {best.steps} steps. Allow more steps or starts, or free fewer quantities."
        )
    means, sds = space.layout.split(space.reported(best.point)), space.layout.split(errors)
    return Fit(
        system=space.write(objective.job.system, best.point),
        log_likelihood=objective.penalty(best.point) - best.value,
        converged=bool(gain < _NEGLIGIBLE),
        estimates=Named({name: Estimate(means[name][()], sds[name][()], scale) for name, scale in space.layout}),
        names=space.layout.labels,
        correlation=cov / np.outer(errors, errors),
        notes=tuple(notes),
        steps=best.steps,
        readings=readings,
        _profile=profiler,
    )
