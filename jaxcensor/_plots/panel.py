"""One quantity against time."""

import dataclasses
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._description.data import Data
from .._description.estimate import Sampled
from .._description.results import Result, Simulation
from .._description.scales import Scale
from .canvas import CENSORED, ESTIMATE, FAINT, FORECAST, INK, TREATMENT, label, log_axis, remark
from .quantities import Quantity

_MOST_DECADES = 24
_MOST_SWITCHES = 40  # an input with more is a covariate, and marking it would hide the plot
_MOST_LINES = 500
_PATHS = 20


@dataclasses.dataclass
class Painter:
    """Draws panels, and gathers a legend of what they hold."""

    level: float
    marker: float = 4.0
    legend: dict[str, Any] = dataclasses.field(default_factory=dict)

    def series(
        self, axes: Axes, quantity: Quantity, result: Result, truth: Simulation | None, history: Result | None
    ) -> None:
        """The estimate with its band, over the truth and under the readings. `history` leads up to a forecast."""
        if quantity.index is None:
            return self._image(axes, quantity, result)
        runs, scale = [result] if history is None else [history, result], quantity.estimate(result).scale
        curves = [quantity.curves(run, self.level) for run in runs]
        readings, true = quantity.readings(result), quantity.truth(truth)
        core = [median for median, *_ in curves] + (readings or []) + ([] if true is None else [true])
        set_range(axes, scale, core, [np.stack(band) for _, *band in curves])
        if truth is not None and true is not None:
            (self.legend["truth"],) = axes.plot(truth.times, _visible(true, axes), color=INK, lw=0.9, ls=(0, (4, 2)))
        for run, (median, lower, upper) in zip(runs, curves):
            colour, name = (FORECAST, "forecast") if run.verb == "forecast" else (ESTIMATE, "estimate")
            times, band = np.asarray(run.times), _visible(np.stack([lower, upper]), axes)
            shade = axes.fill_between(times, *band, color=colour, alpha=0.2, lw=0)
            lone = np.ptp(times) == 0
            (line,) = axes.plot(times, _visible(median, axes), color=colour, lw=1.4, marker="_" if lone else "")
            if lone:
                axes.vlines(times, *band, color=colour, alpha=0.3, lw=6)
            self.legend[f"{name}, {100 * self.level:g}%"] = (shade, line)
        if isinstance(estimate := quantity.estimate(result), Sampled):
            paths = _visible(estimate._natural(estimate.draws[:, *quantity.index, :_PATHS]), axes)
            self.legend["single draws"] = axes.plot(result.times, paths, color=ESTIMATE, lw=0.4, alpha=0.35)[0]
        if readings is not None:
            self._readings(axes, np.asarray(result.data.times), *readings)
        if result.verb == "forecast":
            axes.axvline(float(result.data.times[-1]), color=FAINT, lw=0.7)
        self._treatment(axes, result.data, max(np.max(result.times), np.max(result.data.times)))
        if not result.ok:
            remark(axes, "the run failed")

    def cohort(self, axes: Axes, quantity: Quantity, result: Result) -> None:
        """Every subject's median on one panel."""
        times, median = (np.asarray(a)[:_MOST_LINES] for a in (result.times, quantity.curves(result, self.level)[0]))
        set_range(axes, quantity.estimate(result).scale, [median], [])
        alpha = float(np.clip(3 / np.sqrt(len(times)), 0.1, 0.9))
        lines = axes.plot(times.T, _visible(median, axes).T, color=ESTIMATE, lw=0.7, alpha=alpha)
        shown = f"{len(times)}" if len(times) == len(result) else f"the first {len(times)}"
        failed = f" ({count} failed)" if (count := np.sum(~np.asarray(result.ok)[:_MOST_LINES])) else ""
        self.legend[f"median of each of {shown} subjects{failed}"] = lines[0]

    def _readings(self, axes: Axes, times: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        size = self.marker * (1 if len(times) < 100 else 0.65)
        for name, rows, values, style in [
            ("measured", lower == upper, lower, {"marker": "o", "color": INK, "ms": 0.8 * size, "mew": 0}),
            ("below limit", np.isinf(lower) & np.isfinite(upper), upper, {"marker": "v"}),
            ("above limit", np.isfinite(lower) & np.isinf(upper), lower, {"marker": "^"}),
        ]:
            if rows.any():
                style = {"color": CENSORED, "mfc": "none" if "limit" in name else INK, "ms": size, "mew": 0.8} | style
                (self.legend[name],) = axes.plot(times[rows], values[rows], ls="", zorder=3, **style)
        if (rows := (lower < upper) & np.isfinite(lower) & np.isfinite(upper)).any():
            gaps = np.full(rows.sum(), np.nan)
            ends = np.stack([lower[rows], upper[rows], gaps], axis=1).ravel()
            axes.plot(times[rows].repeat(3), ends, color=CENSORED, lw=0.7, marker="_", ms=size, mew=0.7, alpha=0.8)
            (self.legend["between limits"],) = axes.plot([], [], color=CENSORED, ls="", marker="|", ms=8)

    def _treatment(self, axes: Axes, data: Data, end: float) -> None:
        doses = np.concatenate([[], *(table.time for table in data._doses.values())])
        if len(doses := doses[doses <= end]):
            style = {"color": TREATMENT, "ls": "", "marker": "|", "ms": 6, "transform": axes.get_xaxis_transform()}
            (self.legend["dose"],) = axes.plot(doses, np.full(len(doses), 0.975), **style)
        for steps in data.inputs.values():
            switches = np.asarray(steps.times)[1:]
            switches = switches[(switches > data.times[0]) & (switches < end)]
            for time in switches if len(switches) <= _MOST_SWITCHES else ():
                self.legend["input switch"] = axes.axvline(time, color=TREATMENT, lw=0.6, ls=":", zorder=0)

    def _image(self, axes: Axes, quantity: Quantity, result: Result) -> None:
        median = quantity.curves(result, self.level)[0].reshape(len(result), -1)
        logarithmic = quantity.estimate(result).scale.logarithmic and bool(np.any(median > 0))
        shown = np.ma.masked_invalid(np.where(median > 0, median, np.nan) if logarithmic else median)
        style: dict[str, Any] = {"norm": "log" if logarithmic else None, "shading": "nearest", "rasterized": True}
        mesh = axes.pcolormesh(result.times, np.arange(shown.shape[1]), shown.T, **style)
        axes.figure.colorbar(mesh, ax=axes, fraction=0.16, pad=0.02).ax.tick_params(labelsize=7)
        label(axes, y="element")


def _visible(values: np.ndarray, axes: Axes) -> np.ndarray:
    """With what the axis cannot place, such as an infinity or the log of zero, moved to its edge."""
    low, high = axes.get_ylim()
    lost = values <= 0 if axes.get_yscale() == "log" else values == -np.inf
    return np.where(lost, low, np.where(values == np.inf, high, values))


def set_range(axes: Axes, scale: Scale, core: list[np.ndarray], bands: list[np.ndarray]) -> None:
    """Fit the y axis to all of `core`, and to as much of the `bands`, each (2, rows), as leaves that readable."""

    def place(values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.log10(np.maximum(values, getattr(scale, "floor", 0))) if scale.logarithmic else values

    def finite(arrays: list[np.ndarray]) -> np.ndarray:
        values = np.concatenate([[], *(array.ravel() for array in arrays)])
        return values[np.isfinite(values)]

    centre, edges = finite([place(array) for array in core]), finite([place(band) for band in bands])
    low, high = (centre.min(), centre.max()) if len(centre) else (0.0, 1.0)
    if len(edges):
        with np.errstate(invalid="ignore"):
            widths = finite([np.diff(place(band), axis=0) for band in bands])
        reach = max(0.6 * (high - low), 2.5 * np.median(widths) if len(widths) else 0)
        low, high = np.clip(edges.min(), low - reach, low), np.clip(edges.max(), high, high + reach)
    margin = 0.06 * (high - low)
    if margin <= 1e-7 * abs(high):
        margin = 0.1 if scale.logarithmic else 0.1 * abs(high) or 1.0
    if not scale.logarithmic:
        axes.set_ylim(low - margin, high + margin)
        return
    high = np.clip(high, -250, 250)
    low, margin = np.clip(low, high - _MOST_DECADES, high), min(margin, 1)
    log_axis(axes, "y", 10 ** (low - margin), 10 ** (high + margin))
