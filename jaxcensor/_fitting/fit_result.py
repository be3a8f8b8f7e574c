"""What `fit` returns."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .._base.errors import InputError
from .._description.estimate import Estimate, tails
from .._description.layout import element_labels
from .._description.scales import Scale
from .._description.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

PROFILE_DEPTH = 3.5  # how far the log-likelihood is followed down; enough for a 99% interval


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """The `log_likelihood`, maximised over all else, with the quantity `name` held at each of `values`.

    Both have shape (points,), and `values` are in natural units. `maximum` is the log-likelihood at the fit. Any log
    prior is included.
    """

    name: str
    scale: Scale
    values: np.ndarray
    log_likelihood: np.ndarray
    maximum: float

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The likelihood-ratio interval, in natural units. A side that the profile never closes is the scale's end."""
        cutoff, scaled = special.ndtri(tails(level)[1]), self.scale.forward(self.values)
        root = np.sqrt(2 * np.clip(self.maximum - self.log_likelihood, 0, 1e12))  # nearly linear on each side
        peak, ends = int(np.argmin(root)), []
        for side, limit in zip((slice(peak, None, -1), slice(peak, None)), self.scale.domain):
            beyond = int(np.argmax(root[side] >= cutoff))
            if not beyond and 0.5 * root[side][-1] ** 2 >= PROFILE_DEPTH:
                raise InputError(f"The profile does not reach far enough for a level of {level}; use 0.99 or less.")
            pair = slice(beyond - 1, beyond + 1)
            ends.append(
                float(self.scale.inverse(np.interp(cutoff, root[side][pair], scaled[side][pair]))) if beyond else limit
            )
        return ends[0], ends[1]

    def plot(self) -> "Figure":
        """Draw the profile, with its 95% interval."""
        from .._plots import plot_profile

        return plot_profile(self)

    def __repr__(self) -> str:
        lower, upper = self.interval()
        return f"Profile of {self.name} at {len(self.values)} values: 95% interval {lower:.5g} to {upper:.5g}"


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """The outcome of `fit`.

    - `system`: with the fitted values. `log_likelihood`: its maximum, summed over subjects, without any prior.
    - `estimates`: an `Estimate` for each free name, of that quantity's shape. `median` is in natural units, and `sd` is
      the standard error on its scale, which for a standard deviation is log10.
    - `correlation`: of the estimates, shape (n, n), ordered as `names`.
    - `notes`: sentences that name what the data cannot determine. Such a quantity's `sd` is NaN.
    - `converged`: whether a further Newton step would gain under 0.01, and a small step in any one quantity under
      0.001. `steps`: how many the optimiser took.
    - `readings`: how many there were, censored ones included, which `bic` uses.
    """

    system: System
    log_likelihood: float
    converged: bool
    estimates: dict[str, Estimate]
    names: tuple[str, ...]
    correlation: np.ndarray
    notes: tuple[str, ...]
    steps: int
    readings: int
    _profile: Callable[[str], Profile]

    @property
    def aic(self) -> float:
        """Akaike's information criterion; smaller is better."""
        return 2 * len(self.names) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; smaller is better."""
        return len(self.names) * float(np.log(self.readings)) - 2 * self.log_likelihood

    def profile(self, name: str) -> Profile:
        """The profile likelihood of one of `names`, out to where it has fallen by 3.5 on each side."""
        return self._profile(name)

    def to_frame(self, level: float = 0.95) -> "DataFrame":
        """A line for each of `names`: `estimate`, `lower` and `upper` in natural units, and `se` on the `scale`."""
        import pandas as pd

        lines = [
            (label, *numbers, type(estimate.scale).__name__)
            for name, estimate in self.estimates.items()
            for label, *numbers in zip(
                element_labels(name, estimate.scale.shape),
                *map(np.ravel, (estimate.median, *estimate.interval(level), estimate.sd)),
            )
        ]
        return pd.DataFrame(lines, columns=["name", "estimate", "lower", "upper", "se", "scale"])

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        heading = f"Fit: {state}, log-likelihood {self.log_likelihood:.6g}, AIC {self.aic:.6g}, BIC {self.bic:.6g}"
        return "\n".join(
            [heading, self.to_frame().to_string(index=False, na_rep="-", float_format="%.5g"), *self.notes]
        )
