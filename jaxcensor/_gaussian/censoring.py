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
from .sites import Site, absorb_measured, absorb_rows, is_reading, no_sites, retire, sweep


class Update(NamedTuple):
    joint: Gaussian  # of the state, the remembered readings, and this row's
    sites: Float[Array, "slots_and_outputs 7"]
    log_likelihood: Array


class Skew(NamedTuple):
    """How a belief about the state departs from a Gaussian: through k standardised coordinates that are not."""

    cross: Float[Array, "size k"]  # their covariance with the state
    skewness: Float[Array, " k"]
    kurtosis: Float[Array, " k"]  # in excess of a normal's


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

    def engine(self, outputs: int) -> "Censoring":
        """The rule that runs after `rewrite`, for this many outputs. Rules that share one share its compiled code."""
        return self

    def no_memory(self) -> Array:
        """What is known of the slots before any reading."""
        return no_sites(self.slots)

    def with_empty_row(self, sites: Array, outputs: int) -> Array:
        """The sites as `update` would return them for a row with no readings."""
        return jnp.concatenate([sites, no_sites(outputs)])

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

    def skew(self, belief: Gaussian, sites: Array, size: int) -> Skew | None:
        """Of the first `size` coordinates, if the rule keeps any."""
        return None

    def widened(self, update: Update, joint: Gaussian) -> Array:
        """The sites, once something other than a reading has changed the belief to `joint`."""
        return retire(update.sites, update.joint, joint)

    def forget(self, update: Update) -> tuple[Gaussian, Array, Array]:
        """Marginalise all but the state and the slots. Also returns the sites and the coordinates that are kept."""
        return _forget(update, self.slots)


@dataclasses.dataclass(frozen=True)
class Window(Censoring):
    """Keep the last `size` censored readings in the posterior, and refit them by expectation propagation at each row.

    An older reading is marginalised out, so what it said stays. The cost of a step is constant. Through a long
    censored run its intervals grow too narrow.
    """

    size: int = 8

    def __post_init__(self) -> None:
        limits.check_count("The size of a Window", self.size, 0, limits.WINDOW)

    @property
    def slots(self) -> int:
        return self.size


@dataclasses.dataclass(frozen=True)
class Uncensored(Censoring):
    """The plain update, for data that are known to hold no censored reading."""

    def update(self, belief: Gaussian, sites: Array, readings: Affine, lower: Array, upper: Array) -> Update:
        extended, functionals, offsets = with_noise(belief, readings)
        extended, log_likelihood = absorb_measured(extended, functionals, offsets, lower, upper)
        return Update(joined(extended, functionals, offsets), no_sites(len(lower)), log_likelihood)


@dataclasses.dataclass(frozen=True)
class Joint(Censoring):
    """The filter of Arthur, Attarian, Hamilton and Tran, remembering the last `memory` censored readings.

    It carries an estimate that ignores censored readings, and corrects it for reporting by their joint truncated
    moments, found as by `truncated_moments` with this `rule` and number of `points`. What it forgets is lost.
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

    def engine(self, outputs: int) -> Censoring:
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

    def engine(self, outputs: int) -> Censoring:
        return Window(0)


def with_noise(belief: Gaussian, readings: Affine) -> tuple[Gaussian, Array, Array]:
    """The belief with a row's noise appended, and each reading as `functional · x + offset`.

    The noise has coordinates of its own during the row, so that rounding does not lose it beside a wide prior.
    """
    size, (count, states) = len(belief.mean), readings.slope.shape
    mean, cov = belief.padded(count)
    functionals = jnp.concatenate([readings.slope, jnp.zeros((count, size - states)), jnp.eye(count)], axis=1)
    return Gaussian(mean, cov + jnp.pad(readings.noise, (size, 0))), functionals, readings.at(jnp.zeros(states))


def joined(extended: Gaussian, functionals: Array, offsets: Array) -> Gaussian:
    """With the readings in place of their noise."""
    (mean, cov), size, cross = extended, len(extended.mean) - len(offsets), matmul(functionals, extended.cov)
    cov = jnp.block([[cov[:size, :size], cross[:, :size].T], [cross[:, :size], matmul(cross, functionals.T)]])
    return Gaussian(jnp.concatenate([mean[:size], matmul(functionals, mean) + offsets]), cov)


def _join(belief: Gaussian, readings: Affine, lower: Array, upper: Array) -> tuple[Gaussian, Array, Array]:
    """Append a row's readings to the belief, and absorb each once."""
    extended, functionals, offsets = with_noise(belief, readings)
    extended, log_likelihood, sites = absorb_rows(extended, functionals, offsets, lower, upper)
    return joined(extended, functionals, offsets), log_likelihood, sites


def _last_live(sites: Array, most: Real, length: int) -> Array:
    """The positions of the last `most` live sites, oldest first, padded to `length` with one that is out of range."""
    live, positions = Site.unpack(sites).live > 0, jnp.arange(len(sites))
    rank = (live & (positions < positions[:, None])).sum(1) - jnp.maximum(live.sum() - most, 0)
    match = live & (rank == jnp.arange(length)[:, None])
    return jnp.where(match.any(1), (match * positions).sum(1), len(sites))


def _forget(update: Update, slots: int) -> tuple[Gaussian, Array, Array]:
    """Marginalise all but the state and the last `slots` live readings. Also returns the coordinates kept."""
    states = len(update.joint.mean) - len(update.sites)
    if not slots:
        return update.joint.leading(states), update.sites[:0], jnp.arange(states)
    order = _last_live(update.sites, slots, slots)
    kept = jnp.concatenate([jnp.arange(states), states + order])

    def moved() -> tuple[Gaussian, Array]:
        return take(update.joint, kept), rows(update.sites, order)

    def unchanged() -> tuple[Gaussian, Array]:
        return update.joint.leading(states + slots), update.sites[:slots]

    live = Site.unpack(update.sites).live > 0
    settled = ~live[slots:].any() & ((order == jnp.arange(slots)) | (order == len(live))).all()
    kept = jnp.where(settled, jnp.arange(states + slots), kept)
    return *lax.cond(settled, unchanged, moved), kept
