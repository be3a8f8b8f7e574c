"""What the verbs return."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from .._arrays import AnyArray, is_traced
from .._data.counts import beside_predictions
from .._data.data import Data
from .._data.subjects import Rows
from .._model.estimate import Estimate
from .._model.predictive import Predictive
from .._model.scales import between_counts, forward_interval, open_ends
from .._validation.errors import InputError, counted
from . import tables
from .doubts import Doubts, summarised
from .failure import describe_failure

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


_DOUBTS_IN_REPR = 3


class Run(Rows):
    """A pass over a series, or a batch of them, which may have failed."""

    times: AnyArray
    subjects: tuple[str, ...] | None = eqx.field(static=True)
    data: Data
    _failure: AnyArray  # (..., 4): the code, then the times that its message names

    @property
    def ok(self) -> AnyArray:
        """Whether the run finished; one flag for each subject of a batch. After a failure, rows are NaN."""
        return self._failure[..., 0] == 0

    @property
    def error(self) -> str | None:
        """Why the run failed, or `None`. For a batch, one line for each subject that did."""
        if self.subjects is None:
            return describe_failure(*np.asarray(self._failure), series=self.data)
        return describe_failures(self.data, np.asarray(self._failure))

    def _first_doubts(self) -> Any:
        """Each subject's first reason for doubt, as arrays with a method `lines(subjects)`; or `None`."""
        return None

    def _drawn_readings(self, output: str) -> tuple[AnyArray, AnyArray]:
        """The ends of an output's readings, in the units of its predictions."""
        data = self.data if self._origin is None else beside_predictions(self._origin.system, self.data)
        return data.intervals(output)

    def _heading(self, title: str) -> str:
        subjects = "" if self.subjects is None else f"{counted(len(self.subjects), 'subject')}, "
        return f"{title}: {subjects}{np.sum(~np.isnan(self.times))} rows"


def describe_failures(batch: Data, failures: np.ndarray, most: int | None = None) -> str | None:
    failed = np.flatnonzero(failures[:, 0])
    subjects = batch.subjects or ()
    lines = [
        f"Subject {subjects[index]!r}: {describe_failure(*failures[index], series=batch[index])}"
        for index in failed[:most]
    ]
    if len(failed) > len(lines):
        lines.append(f"... and {len(failed) - len(lines)} more.")
    return "\n".join(lines) or None


class Result(Run):
    """Estimates from `filter`, `smooth` or `forecast`, one row for each of `times`.

    - `states`, `parameters`, `outputs`: an `Estimate` by name, of shape (rows, ...). Outputs are free of noise.
    - `predicted`: each reading with its noise, given the rows before it. From `smooth`, a censored or missing reading
      is given all the others, and a measured one is itself.
    - `cov`: shape (rows, n, n), on the scales, ordered as `names`; `None` if it was not kept.
    - `log_likelihood`: of all the readings, as a density on the outputs' scales; -inf after a failure.
      `running_log_likelihood` has shape (rows,).
    - `process_sd`, `observation_sd`: with `adapt`, their history by name, of shape (rows, ...).
    - `effective_size`: from a `ParticleFilter`, shape (rows,). `steps`: how many the ODE solver attempted.
    - `converged`: whether the passes of `smooth` settled. One pass settles only a linear model. Other verbs give true.

    A batch has a leading axis of subjects, and NaN after a shorter series ends. `batch["7"]` is one subject by label,
    and `batch[7]` by position.
    """

    verb: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    states: dict[str, Estimate]
    parameters: dict[str, Estimate]
    outputs: dict[str, Estimate]
    predicted: dict[str, Estimate]
    cov: AnyArray
    log_likelihood: AnyArray
    running_log_likelihood: AnyArray
    process_sd: dict[str, AnyArray]
    observation_sd: dict[str, AnyArray]
    effective_size: AnyArray
    steps: AnyArray
    converged: AnyArray
    _doubts: Doubts | None
    _at_data_rows: bool = eqx.field(static=True)
    _by_row = (
        *("times", "states", "parameters", "outputs", "predicted", "cov", "running_log_likelihood"),
        *("process_sd", "observation_sd", "effective_size"),
    )

    @property
    def doubts(self) -> list[str]:
        """A line for each row at which a Gaussian method's estimate may be wrong, with its subject and the reason."""
        return [] if self._doubts is None else self._doubts.lines(self.subjects)

    def to_frame(self, level: float = 0.95) -> "DataFrame":
        """Tabulate the estimates.

        **Arguments:**

        - `level`: the probability of the credible intervals.

        **Returns:**

        A DataFrame with a line for each row and quantity. Its columns are `subject` (for a batch), `time`, `kind` and
        `name`; `median`, `lower` and `upper` in natural units; and `mean` and `sd` on the scale.
        """
        groups = {"output": self.outputs, "state": self.states, "parameter": self.parameters}
        return tables.estimates(self, groups, level)

    def censored(self, level: float = 0.95) -> "DataFrame":
        """Tabulate what is inferred about each censored reading.

        **Arguments:**

        - `level`: the probability of the credible intervals.

        **Returns:**

        A DataFrame with a line for each, in natural units. `limit_lower` and `limit_upper` are what was reported.
        `median`, `lower` and `upper` estimate what an unlimited assay would have read, which lies within the limits.
        `output_median`, `output_lower` and `output_upper` estimate the true output, which need not.
        """
        return tables.censored(self, self._intervals("censored"), level)

    def residuals(self, seed: int = 0) -> dict[str, np.ndarray]:
        """Quantile residuals of the one-step predictions. Under a correct model they are independent standard normals.

        **Arguments:**

        - `seed`: for the residuals of censored readings and counts, each drawn at random from the range that its
          reading allows.

        **Returns:**

        An array by output, of shape (rows, ...), with NaN where a reading is missing.

        **Reference:**

        Dunn and Smyth (1996), Randomized quantile residuals, J Comput Graph Stat 5:236.
        """
        if self.verb != "filter":
            raise InputError(f"Residuals are errors of prediction, so they come from filter, not from {self.verb}.")
        return tables.residuals(self.predicted, self._intervals("residuals"), seed)

    def plot(self, names: Any = None, *, level: float = 0.95, truth: "Simulation | None" = None) -> "Figure":
        """Draw the readings, and each estimate with its band, in natural units.

        A batch gets a panel for each subject, of one quantity. For the curve between sparse rows, and a forecast's
        history, the model is run again, which may compile it.

        **Arguments:**

        - `names`: the quantities to draw. A constant parameter is shown against its prior; name it to see how a filter
          learnt it.
        - `level`: the probability of the bands.
        - `truth`: a simulation, to draw behind the estimates.

        **Returns:**

        A Matplotlib `Figure`.
        """
        from .._plots import plot_result  # Matplotlib is slow to import

        if truth is not None and (not isinstance(truth, Simulation) or truth.subjects != self.subjects):
            raise InputError("truth must be the jc.Simulation of the same series or subjects as the result.")
        return plot_result(self, names, level, truth)

    def plot_residuals(self, seed: int = 0) -> "Figure":
        """Draw each output's `residuals` against time, as a Q-Q plot, and by their autocorrelation.

        **Arguments:**

        - `seed`: for the residuals of censored readings, each drawn at random from the range that its reading allows.

        **Returns:**

        A Matplotlib `Figure`.
        """
        from .._plots import plot_residuals

        return plot_residuals(self, seed)

    def _first_doubts(self) -> Doubts | None:
        return self._doubts and self._doubts.first()

    def _intervals(self, method: str) -> tuple[dict[str, AnyArray], dict[str, AnyArray]]:
        if not self._at_data_rows:
            raise InputError(f"{method}() needs a result at the data's own rows: leave out `times`.")
        lower = {}
        upper = {}
        for name, reading in self.predicted.items():
            ends = tables.intervals_or_missing(self.data, name, reading.mean.shape)
            if isinstance(reading, Predictive) and reading.compound.distribution.discrete:
                low, high = between_counts(*ends)
                ends = low - 0.5 * (low == high), high + 0.5 * (low == high)  # a count is a range of quantiles
            lower[name], upper[name] = forward_interval(reading.scale, *open_ends(reading.scale, *ends))
        return lower, upper

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Result of {self.verb}, traced"
        lines = [f"{self._heading(f'Result of {self.verb}')}, log-likelihood {np.sum(self.log_likelihood):.6g}"]
        if self.subjects is not None:
            lines.append(tables.final_medians(self).to_string(max_rows=12, max_cols=8, float_format="%.5g"))
        elif self.ok:
            last = self.to_frame().groupby(["kind", "name"], sort=False).tail(1).copy()
            columns = ["time", "kind", "name", "median", "lower", "upper"]
            last["time"] = f"{self.times[-1]:.12g}"
            lines.append(last.to_string(columns=columns, index=False, max_rows=30, float_format="%.5g"))
        if self.verb == "filter" and self._at_data_rows:
            outliers = {name: np.sum(np.abs(values) > tables.OUTLIER) for name, values in self.residuals().items()}
            lines += [
                f"Readings of {name!r} over {tables.OUTLIER:g} sd from their prediction: {count}. Check the model."
                for name, count in outliers.items()
                if count
            ]
        doubts = self.doubts
        if doubts:
            lines.append(summarised(doubts, _DOUBTS_IN_REPR))
        if not np.all(self.ok):
            lines.append(str(self.error))
        return "\n".join(lines)


class Simulation(Run):
    """Simulated `data`, and the truth behind them.

    `states`, `parameters` and `outputs` (free of noise) hold arrays by name, in natural units, of shape (rows, ...), or
    (subjects, rows, ...) for a batch.
    """

    states: dict[str, AnyArray]
    parameters: dict[str, AnyArray]
    outputs: dict[str, AnyArray]
    _by_row = ("times", "states", "parameters", "outputs")

    def to_frame(self) -> "DataFrame":
        """Tabulate the truth.

        **Returns:**

        A DataFrame with columns `subject` (for a batch), `time`, `kind`, `name` and `value`.
        """
        groups = {"output": self.outputs, "state": self.states, "parameter": self.parameters}
        return tables.stacked(
            self, {(kind, name): {"value": value} for kind, group in groups.items() for name, value in group.items()}
        )

    def __repr__(self) -> str:
        return (
            "Simulation, traced" if is_traced(self) else f"{self._heading('Simulation')} of {', '.join(self.outputs)}"
        )
