"""The censoring rules: what a Gaussian filter does with a reading that is only an interval.

A belief here covers the state followed by `slots` remembered readings. Taking in a row appends that row's readings,
and `forget` cuts the belief back to its size.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base import limits
from .._base.arrays import AnyArray, Real, namespace
from .._base.errors import InputError, check_names
from .._tuned import matmul
from .belief import Affine, Gaussian, revise, rows, take
from .box import RULES, Rule, restrict
from .sites import Site, absorb_rows, is_reading, sweep


class Update(NamedTuple):
    joint: Gaussian  # of the state, the remembered readings, and this row's
    sites: Float[Array, "slots_and_outputs 7"]
    log_likelihood: Array


@dataclasses.dataclass(frozen=True)
class Censoring:
    """The base of the censoring rules."""

    corrects_reports: ClassVar[bool] = False  # whether the belief that is carried differs from the one reported

    @property
    def slots(self) -> int:
        """How many censored readings are remembered."""
        return 0

    def rewrite(self, lower: AnyArray, upper: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The intervals, in natural units, that the filter will be given."""
        return lower, upper

    def engine(self) -> "Censoring":
        """The rule that runs after `rewrite`. Rules that share one share its compiled code."""
        return self

    def carried(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The intervals that inform the belief which is carried forward."""
        return lower, upper

    def update(self, belief: Gaussian, sites: Array, readings: Affine, lower: Array, upper: Array) -> Update:
        """Take in one row, whose readings are `readings` of the state and lie in these intervals."""
        joint, log_likelihood, new = _join(belief, readings, lower, upper)
        sites = jnp.concatenate([sites, new])
        due = jnp.any(Site.unpack(sites).live > 0) & is_reading(lower, upper).any()
        if len(sites) == 1:
            return Update(joint, sites, log_likelihood)
        joint, sites, change = lax.cond(due, sweep, lambda *same: (*same, jnp.zeros(())), joint, sites)
        return Update(joint, sites, log_likelihood + change)

    def posterior(self, update: Update) -> tuple[Gaussian, Array, Array]:
        """The belief to report, and two terms for the log-likelihood: one for good, one until the next row."""
        return update.joint, jnp.zeros(()), jnp.zeros(())


@dataclasses.dataclass(frozen=True)
class Window(Censoring):
    """Keep the last `size` censored readings in the posterior, and refit them by expectation propagation at each row.

    An older reading is marginalised out, so what it said stays. The cost of a step is constant. The default rule.
    """

    size: int = 8

    def __post_init__(self) -> None:
        limits.check_count("The size of a Window", self.size, 0, limits.WINDOW)

    @property
    def slots(self) -> int:
        return self.size


@dataclasses.dataclass(frozen=True)
class Joint(Censoring):
    """The filter of Arthur, Attarian, Hamilton and Tran, remembering the last `memory` censored readings.

    It carries an estimate that ignores censored readings, and corrects it for reporting by their joint truncated
    moments, from `truncated_moments` with this `rule` and number of `points`. What it forgets is lost.
    """

    memory: int = 8
    rule: Rule = dataclasses.field(default="qmc", kw_only=True)
    points: int = dataclasses.field(default=1024, kw_only=True)
    corrects_reports: ClassVar[bool] = True

    def __post_init__(self) -> None:
        limits.check_count("The memory of Joint", self.memory, 1, limits.WINDOW)
        limits.check_count("The points of Joint", self.points, 2, limits.NODES)
        check_names("rule", [self.rule], RULES)

    @property
    def slots(self) -> int:
        return self.memory

    def carried(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return jnp.where(lower == upper, lower, -jnp.inf), jnp.where(lower == upper, upper, jnp.inf)

    def update(self, belief: Gaussian, sites: Array, readings: Affine, lower: Array, upper: Array) -> Update:
        joint, log_likelihood, _ = _join(belief, readings, *self.carried(lower, upper))
        censored = (lower < upper) & is_reading(lower, upper)
        new = jnp.where(censored[:, None], Site(lower, upper, 0.0, 0.0, 0.0, 0.0, 1.0).pack(), 0.0)
        return Update(joint, jnp.concatenate([sites, new]), log_likelihood)

    def posterior(self, update: Update) -> tuple[Gaussian, Array, Array]:
        joint, sites = update.joint, update.sites
        count, live = len(sites), (Site.unpack(sites).live > 0).sum()

        def corrected(remembered: Array) -> tuple[Array, Gaussian]:
            # Equations 1 to 3 of the paper. Empty slots come last and have no variance, so they cost no accuracy.
            order = _last_live(sites, remembered, count)
            box, indices = Site.unpack(rows(sites, order)), len(joint.mean) - count + order
            before = take(joint, indices)
            log_mass, after = restrict(before, box.lower, box.upper, self.rule, self.points)
            return log_mass, revise(joint, rows(joint.cov, indices), before, after)

        def if_due(case: tuple[Array, ...]) -> tuple[Array, Gaussian]:
            return lax.cond(case[0], corrected, lambda _: (jnp.zeros(()), joint), case[1])

        forgets = live > self.memory
        masses, beliefs = lax.map(if_due, (jnp.stack([live > 0, forgets]), jnp.array([self.memory, count])))
        return Gaussian(beliefs.mean[0], beliefs.cov[0]), jnp.where(forgets, masses[1] - masses[0], 0.0), masses[0]


@dataclasses.dataclass(frozen=True)
class Drop(Censoring):
    """Treat censored readings as missing. A biased habit, here for comparison."""

    def rewrite(self, lower: AnyArray, upper: AnyArray) -> tuple[AnyArray, AnyArray]:
        value = namespace(lower, upper).where(lower == upper, lower, np.nan)
        return value, value

    def engine(self) -> Censoring:
        return Window(0)


@dataclasses.dataclass(frozen=True)
class Substitute(Censoring):
    """Treat censored readings as measured. A biased habit, here for comparison.

    The value, in natural units, is `fraction` of a lower limit, an upper limit itself, or the middle of an interval.
    """

    fraction: float = 1.0

    def __post_init__(self) -> None:
        if not 0 <= self.fraction < np.inf:
            raise InputError(f"The fraction of Substitute must be 0 or more; got {self.fraction!r}.")

    def rewrite(self, lower: AnyArray, upper: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(lower, upper)
        below, above = lower == -np.inf, upper == np.inf
        lower, upper = xp.where(below, 0.0, lower), xp.where(above, 0.0, upper)
        value = xp.where(below, self.fraction * upper, xp.where(above, lower, 0.5 * (lower + upper)))
        value = xp.where(below & above, np.nan, value)
        return value, value

    def engine(self) -> Censoring:
        return Window(0)


def _join(belief: Gaussian, readings: Affine, lower: Array, upper: Array) -> tuple[Gaussian, Array, Array]:
    """Append a row's readings to the belief, and absorb each once.

    The noise gets coordinates of its own while that happens, so that rounding does not lose it beside a wide prior.
    """
    size, (count, states) = len(belief.mean), readings.slope.shape
    extended = belief.padded(count)
    extended = Gaussian(extended.mean, extended.cov + jnp.pad(readings.noise, (size, 0)))
    functionals = jnp.concatenate([readings.slope, jnp.zeros((count, size - states)), jnp.eye(count)], axis=1)
    offsets = readings.at(jnp.zeros(states))
    (mean, cov), log_likelihood, sites = absorb_rows(extended, functionals, offsets, lower, upper)
    cross = matmul(functionals, cov)
    cov = jnp.block([[cov[:size, :size], cross[:, :size].T], [cross[:, :size], matmul(cross, functionals.T)]])
    return Gaussian(jnp.concatenate([mean[:size], matmul(functionals, mean) + offsets]), cov), log_likelihood, sites


def _last_live(sites: Array, most: Real, length: int) -> Array:
    """The positions of the last `most` live sites, oldest first, padded to `length` with one that is out of range."""
    live, positions = Site.unpack(sites).live > 0, jnp.arange(len(sites))
    rank = (live & (positions < positions[:, None])).sum(1) - jnp.maximum(live.sum() - most, 0)
    match = live & (rank == jnp.arange(length)[:, None])
    return jnp.where(match.any(1), (match * positions).sum(1), len(sites))


def forget(update: Update, slots: int) -> tuple[Gaussian, Array, Array]:
    """Marginalise all but the state and the last `slots` live readings. Also returns the coordinates kept."""
    states = len(update.joint.mean) - len(update.sites)
    order = _last_live(update.sites, slots, slots)
    kept = jnp.concatenate([jnp.arange(states), states + order])
    if not slots:
        return update.joint.leading(states), update.sites[:0], kept

    def moved() -> tuple[Gaussian, Array]:
        return take(update.joint, kept), rows(update.sites, order)

    def unchanged() -> tuple[Gaussian, Array]:
        return update.joint.leading(states + slots), update.sites[:slots]

    live = Site.unpack(update.sites).live > 0
    settled = ~live[slots:].any() & ((order == jnp.arange(slots)) | (order == len(live))).all()
    kept = jnp.where(settled, jnp.arange(states + slots), kept)
    return *lax.cond(settled, unchanged, moved), kept
