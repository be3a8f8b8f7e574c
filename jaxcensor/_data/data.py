"""`Data`: readings, each held as an interval."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from .._arrays import AnyArray, as_floats, is_traced, missing_as_nan, namespace
from .._model.model import replace
from .._model.system import as_initial_time
from .._validation import limits
from .._validation.errors import InputError, check_names, counted
from .arrays import DataArrays
from .doses import RESET, Dose, tabulate, untabulate
from .inputs import Steps, as_inputs, without_padding
from .stacking import padded_alike
from .subjects import as_subjects

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Data(DataArrays):
    """One series of readings, or a batch of them from `Data.stack`.

    In a batch, arrays have shape (subjects, rows, ...), with NaN after a shorter series ends.

    **Arguments:**

    - `times`: shape (rows,), in order. Two rows may share a time.
    - `values`: for each output, shape (rows, ...) in natural units. NaN, `None`, `pd.NA` and a masked entry are
      missing, and the row is kept.
    - `below`: for each output, a mask of the same shape. Where it is true, the reading is below a limit (BLQ), and
      the value is that limit (the LLOQ).
    - `above`: the same, for readings above a limit.
    - `inputs`: `Steps` or a constant, by name. One for `Levels` may be text.
    - `doses`: a list of `Dose`.
    - `t0`: the initial time, if not the system's.
    """

    def __init__(
        self,
        times: ArrayLike,
        values: Mapping[str, ArrayLike],
        *,
        below: Mapping[str, ArrayLike] | None = None,
        above: Mapping[str, ArrayLike] | None = None,
        inputs: Mapping[str, Steps | ArrayLike] | None = None,
        doses: Iterable[Dose] = (),
        t0: ArrayLike | None = None,
    ) -> None:
        self.times = as_times(times)
        self.subjects = None
        self._lines = None
        self.inputs = as_inputs(inputs)
        self._doses = tabulate(doses)
        self.t0 = None if t0 is None else as_initial_time(t0)
        if not isinstance(values, Mapping):
            raise InputError(
                f'values must be a dict by output name, as in {{"y": [...]}}; got {type(values).__name__}.'
            )
        below = {} if below is None else below
        above = {} if above is None else above
        if not isinstance(below, Mapping) or not isinstance(above, Mapping):
            raise InputError('below and above must be dicts of masks by output name, as in {"y": [False, True]}.')
        check_names("output", [*below, *above], values, "below or above")
        self.outputs = tuple(values)
        lower = {}
        upper = {}
        for name, given in values.items():
            value = self._column(given, name)
            is_below = _mask(below.get(name, False), value, name)
            is_above = _mask(above.get(name, False), value, name)
            xp = namespace(value, is_below, is_above)
            refuse_rows(self, is_below & is_above, name, "is marked both below and above a limit")
            refuse_rows(self, (is_below | is_above) & xp.isnan(value), name, "is marked as censored but has no limit")
            refuse_rows(self, xp.isinf(value), name, "is infinite")
            lower[name] = xp.where(is_below, -np.inf, value)
            upper[name] = xp.where(is_above, np.inf, value)
        self._lower = lower
        self._upper = upper

    @classmethod
    def from_intervals(
        cls,
        times: ArrayLike,
        intervals: Mapping[str, tuple[ArrayLike, ArrayLike]],
        *,
        inputs: Mapping[str, Steps | ArrayLike] | None = None,
        doses: Iterable[Dose] = (),
        t0: ArrayLike | None = None,
    ) -> Self:
        """Make a series from readings that are intervals.

        **Arguments:**

        - `times`: shape (rows,), in order. Two rows may share a time.
        - `intervals`: `(lower, upper)` for each output, each of shape (rows, ...) in natural units. Equal ends are a
          measurement, an infinite end is open, and NaN at both is missing. On a log scale, a lower end of 0 is open.
        - `inputs`: `Steps` or a constant, by name.
        - `doses`: a list of `Dose`.
        - `t0`: the initial time, if not the system's.

        **Returns:**

        The series, as `Data`.
        """
        data = cls(times, {}, inputs=inputs, doses=doses, t0=t0)
        lowers = {}
        uppers = {}
        for name, ends in intervals.items():
            if len(ends) != 2:
                raise InputError(f"The intervals of {name!r} must be a pair (lower, upper).")
            lower = data._column(ends[0], name)
            upper = data._column(ends[1], name)
            if lower.shape != upper.shape:
                raise InputError(f"The ends of {name!r} have different shapes: {lower.shape} and {upper.shape}.")
            xp = namespace(lower, upper)
            refuse_rows(data, xp.isnan(lower) != xp.isnan(upper), name, "has NaN at one end only; an open end is inf")
            refuse_rows(data, lower > upper, name, "has its lower end above its upper end")
            refuse_rows(data, (lower == np.inf) | (upper == -np.inf), name, "is infinite")
            lowers[name] = lower
            uppers[name] = upper
        return replace(data, outputs=tuple(intervals), _lower=lowers, _upper=uppers)

    @classmethod
    def stack(cls, series: Sequence["Data"], subjects: Iterable[Any] | None = None) -> "Data":
        """Join series into a batch.

        **Arguments:**

        - `series`: single series, which may differ in length.
        - `subjects`: a label for each. The default is "0", "1", ...

        **Returns:**

        `Data` whose arrays have a leading axis of subjects.
        """
        series = list(series)
        if not series or not all(isinstance(data, Data) and data.subjects is None for data in series):
            raise InputError("Data.stack needs a list of one or more single series.")
        labels = as_subjects(subjects, len(series))
        limits.check_limit("Subjects times the longest series", len(series) * max(map(len, series)), limits.ELEMENTS)
        padded = padded_alike(series, labels)
        batch = jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *padded)
        return replace(batch, subjects=labels)

    @property
    def doses(self) -> tuple[Any, ...]:
        """The doses in order of time; for a batch, one such tuple for each subject."""
        return untabulate(self._doses) if self.subjects is None else tuple(series.doses for series in self)

    def censor(
        self, below: Mapping[str, ArrayLike] | None = None, above: Mapping[str, ArrayLike] | None = None
    ) -> Self:
        """Impose limits of quantification. A reading at a limit stays measured.

        **Arguments:**

        - `below`: by output, a lower limit in natural units: one number, or an array with one for each row. A reading
          under it becomes "below that limit".
        - `above`: the same, for an upper limit.

        **Returns:**

        A censored copy of the data.
        """
        lowers = dict(self._lower)
        uppers = dict(self._upper)
        for name in {*(below or {}), *(above or {})}:
            lower, upper = self.intervals(name)
            floor = self._limit((below or {}).get(name, -np.inf), name)
            ceiling = self._limit((above or {}).get(name, np.inf), name)
            xp = namespace(lower, upper, floor, ceiling)
            refuse_rows(
                self, xp.broadcast_to(floor > ceiling, lower.shape), name, "has a lower limit above its upper one"
            )
            lowers[name] = xp.where(lower < floor, -np.inf, xp.minimum(lower, ceiling))
            uppers[name] = xp.where(upper > ceiling, np.inf, xp.maximum(upper, floor))
        return replace(self, _lower=lowers, _upper=uppers)

    def to_frame(self) -> "DataFrame":
        """Write the data as a table that `jc.read` takes back. To read inputs back, name their columns in `inputs`.

        **Returns:**

        A wide DataFrame of cells such as "<50", in natural units at full precision. The columns are `subject` for a
        batch, `time`, `t0` if the data have one, the outputs and the inputs. An array has a column for each element,
        such as `y[0]`. Doses and the switches of inputs have rows of their own, marked by `evid` 1 and 2, and resets
        by 3.
        """
        from .frame import to_frame  # pandas is slow to import, and not needed to filter

        return to_frame(self)

    def plot(self, names: Any = None, *, log: bool | None = None) -> "Figure":
        """Draw the readings with their limits, and one series' doses and inputs.

        **Arguments:**

        - `names`: the outputs to draw, a panel for each. By default, all.
        - `log`: whether the axes are logarithmic. By default an axis is if its readings are positive and span more than
          fiftyfold.

        **Returns:**

        A Matplotlib `Figure`.
        """
        from .._plots import plot_data  # Matplotlib is slow to import

        return plot_data(self, names, log)

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.times):
            return f"Data(outputs={self.outputs})"
        subjects = "" if self.subjects is None else f"{counted(len(self.subjects), 'subject')}, "
        lines = [f"Data: {subjects}{np.sum(~np.isnan(self.times))} rows"]
        for name in self.outputs:
            lower, upper = self.intervals(name)
            lines.append(f"  {name}: {np.sum(lower == upper)} measured, {np.sum(lower < upper)} censored")
            missing = np.isnan(lower[~np.isnan(self.times)]).sum()
            if missing:
                lines[-1] += f", {missing} missing"
        lines += [f"  input {name}" for name in self.inputs]
        counts = {state: np.isfinite(table.time).sum() for state, table in self._doses.items()}
        lines += [f"  {counted_doses(count, state)}" for state, count in counts.items() if count]
        return "\n".join(lines)

    def _column(self, given: Any, name: str) -> AnyArray:
        value = as_floats(given, f"The readings of {name!r} (for text such as '<50', use jc.read)")
        if value.shape[:1] != self.times.shape:
            raise InputError(
                f"{name!r} needs one reading for each of {len(self.times)} times; got shape {value.shape}."
            )
        return value

    def _limit(self, given: Any, name: str) -> AnyArray:
        limit = as_floats(given, f"The limit of {name!r}")
        shape = self._lower[name].shape
        if limit.ndim > len(shape) or any(a not in (1, b) for a, b in zip(limit.shape[::-1], shape[::-1])):
            raise InputError(f"The limit of {name!r} must be a number or fit shape {shape}; got shape {limit.shape}.")
        if not is_traced(limit) and np.isnan(limit).any():
            raise InputError(f"The limit of {name!r} holds NaN; where there is no limit, use -inf or inf.")
        return limit

    def _first_rows(self, count: int) -> Self:
        inputs = {name: without_padding(steps) for name, steps in self.inputs.items()}
        t0 = self.t0
        if t0 is not None and not is_traced(t0) and np.isnan(t0):  # padding, for a series that gave none
            t0 = None
        return replace(super()._first_rows(count), inputs=inputs, t0=t0)


def counted_doses(count: int, state: str) -> str:
    return counted(count, "reset") if state == RESET else f"{counted(count, 'dose')} into {state}"


def as_times(given: Any, what: str = "times") -> AnyArray:
    """Times as a vector, checked to be finite and in order."""
    if isinstance(given, Sized) and np.iterable(given):
        limits.check_limit(f"The number of {what}", len(given), limits.ROWS)
    times = as_floats(given, what)
    if times.ndim != 1 or not len(times):
        raise InputError(f"{what} must be a vector of one or more times; got shape {times.shape}.")
    if not is_traced(times):
        if not np.isfinite(times).all():
            raise InputError(f"{what} must be finite, but row {np.argmin(np.isfinite(times))} is not.")
        backwards = np.diff(times) < 0
        if backwards.any():
            row = int(np.argmax(backwards)) + 1
            raise InputError(f"{what} must be in order, but row {row} has {times[row]:g} after {times[row - 1]:g}.")
    return times


def refuse_rows(data: Data, bad: AnyArray, output: str | None, problem: str) -> None:
    """Raise an error that names the first row where `bad` holds. Traced values cannot be checked."""
    if is_traced(bad) or not np.any(bad):
        return
    index = tuple(np.argwhere(bad)[0][: data.times.ndim])
    whose = "" if output is None else f" of {output!r}"
    raise InputError(f"The reading{whose} in {describe_row(data, index)} {problem}.")


def describe_row(data: Data, index: tuple[int, ...]) -> str:
    """A row by its line in the file if there was one, with its time and any subject."""
    place = f"row {index[-1]}" if data._lines is None or is_traced(data._lines) else f"line {data._lines[index]:.0f}"
    if not is_traced(data.times):
        place += f" (time {data.times[index]:.12g})"
    if data.subjects is not None:
        place += f" of subject {data.subjects[index[0]]!r}"
    return place


def with_lines(data: Data, lines: Any) -> Data:
    """Record the line of the file that each row of a series came from, so that later errors can name it."""
    return replace(data, _lines=np.asarray(lines, dtype=float))


def _mask(given: Any, value: AnyArray, name: str) -> AnyArray:
    mask = namespace(given).asarray(missing_as_nan(given))
    if mask.shape not in ((), value.shape):
        raise InputError(f"The mask of {name!r} must have shape {value.shape}; got {mask.shape}.")
    if mask.dtype != bool and not is_traced(mask):
        if mask.shape and mask.dtype.kind == "f" and not is_traced(value):  # a missing reading needs no flag
            mask = np.where(np.isnan(mask) & np.isnan(value), 0, mask)
        if not (mask.shape and np.isin(mask, (0, 1)).all()):
            raise InputError(
                f"The mask of {name!r} must be true or false for every reading; the limit itself goes in the values."
            )
    return namespace(mask).broadcast_to(mask.astype(bool), value.shape)
