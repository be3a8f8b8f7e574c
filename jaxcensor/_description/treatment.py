"""What is done to a subject: `Steps` for inputs, and `Dose`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import AnyArray, as_floats, is_traced, namespace, pad, take_rows
from .._base.errors import InputError
from .clock import precedes
from .model import replace

LAST = 2**30  # the position of a dose that follows every reading at its time


class Steps(eqx.Module):
    """An input equal to `values[i]` from `times[i]` on.

    `times` has shape (steps,) and increases; it must start at or before `t0`. `values` has shape (steps, ...), in
    natural units. The solver stops at every switch.
    """

    times: AnyArray
    values: AnyArray
    _position: AnyArray  # how many of the rows at its time come before each switch; `None` if none do

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        self._position = None
        self.times, self.values = as_floats(times, "The times of Steps"), as_floats(values, "The values of Steps")
        if self.times.ndim != 1 or not len(self.times) or self.values.shape[:1] != self.times.shape:
            raise InputError(
                f"Steps needs one value for each time, and at least one; got shapes {self.times.shape} and "
                f"{self.values.shape}."
            )
        if not is_traced(self.times):
            rising = np.append(True, self.times[1:] > self.times[:-1]) & (self.times < np.inf)
            if not rising.all():
                step = int(np.argmin(rising))
                raise InputError(f"The times of Steps must increase, but entry {step} is {self.times[step]:g}.")
        if not is_traced(self.values) and not np.isfinite(self.values).all():
            raise InputError(f"Entry {np.argwhere(~np.isfinite(self.values))[0, 0]} of Steps has no finite value.")

    def __repr__(self) -> str:
        return f"Steps({self.times}, {self.values})"


class Dose(eqx.Module):
    """An `amount`, in natural units, added to the state called `state`: at once, or evenly over `duration`.

    All are scalars. Readings at the dose's own time are taken before it, unless `position` says how many of them
    come first: 0 puts the dose before them all.
    """

    time: AnyArray
    amount: AnyArray
    state: str = eqx.field(static=True)
    duration: AnyArray
    position: int | None = eqx.field(static=True)

    def __init__(
        self, time: ArrayLike, amount: ArrayLike, state: str, duration: ArrayLike = 0, *, position: int | None = None
    ) -> None:
        numbers = {"time": time, "amount": amount, "duration": duration}
        for name, given in numbers.items():
            numbers[name] = value = as_floats(given, f"A dose's {name}")
            if value.shape or not (is_traced(value) or np.isfinite(value)):
                raise InputError(f"A dose's {name} must be one finite number; got {given!r}.")
            if name != "time" and not is_traced(value) and value < 0:
                raise InputError(f"The {name} of the dose at time {time} is negative: {given}.")
        if not isinstance(state, str):
            raise InputError(f"A dose's state must be the name of a state; got {state!r}.")
        self.time, self.amount, self.duration = numbers.values()
        self.state, self.position = state, position

    def __repr__(self) -> str:
        return f"Dose({self.time}, {self.amount}, {self.state!r}, duration={self.duration})"


class DoseTable(eqx.Module):
    """The doses into one state as columns, each of shape (..., doses). Padding has time +inf."""

    time: AnyArray
    amount: AnyArray
    duration: AnyArray
    position: AnyArray


def as_inputs(inputs: Mapping[str, Steps | ArrayLike] | None) -> dict[str, Steps]:
    """Inputs as `Steps`; a plain value holds for all time."""
    if not isinstance(inputs, Mapping | None):
        raise InputError(f"inputs must be a dict of jc.Steps or constants, by name; got {inputs!r}.")
    return {
        name: value if isinstance(value, Steps) else Steps([-np.inf], _constant(value, name)[None])
        for name, value in (inputs or {}).items()
    }


def _constant(value: Any, name: str) -> AnyArray:
    value = as_floats(value, f"The input {name!r}")
    if value.shape:
        raise InputError(f"The input {name!r} must be one number or jc.Steps(times, values); got shape {value.shape}.")
    return value


def tabulate(doses: Iterable[Dose]) -> dict[str, DoseTable]:
    """Doses as one table for each state that receives any."""
    by_state: dict[str, list[Dose]] = {}
    for dose in [doses] if isinstance(doses, Dose) else doses:
        if not isinstance(dose, Dose):
            raise InputError(f"doses must be a list of jc.Dose; got {dose!r}.")
        by_state.setdefault(dose.state, []).append(dose)
    tables = {}
    for state, group in by_state.items():
        columns = [[getattr(dose, name) for dose in group] for name in ("time", "amount", "duration")]
        positions = np.array([LAST if dose.position is None else dose.position for dose in group], dtype=np.int32)
        time, amount, duration = (namespace(column).stack(column) for column in columns)
        tables[state] = DoseTable(time, amount, duration, positions)
    return tables


def untabulate(tables: Mapping[str, DoseTable]) -> tuple[Dose, ...]:
    """The reverse of `tabulate`, in order of time, without padding."""
    doses = [
        Dose(time, amount, state, duration, position=None if position == LAST else int(position))
        for state, table in tables.items()
        for time, amount, duration, position in zip(table.time, table.amount, table.duration, table.position)
        if np.isfinite(time)
    ]
    return tuple(sorted(doses, key=lambda dose: float(dose.time)))


def join_doses(first: Mapping[str, DoseTable], second: Mapping[str, DoseTable]) -> dict[str, DoseTable]:
    """Both sets of doses."""

    def join(*columns: AnyArray) -> AnyArray:
        return namespace(columns).concatenate(columns, axis=-1)

    return {
        state: jax.tree.map(join, *(tables[state] for tables in (first, second) if state in tables))
        for state in {**first, **second}
    }


def pad_steps(steps: Steps, length: int) -> Steps:
    """Lengthen with switches that never come."""
    axis = steps.times.ndim - 1
    values, position = jax.tree.map(lambda column: pad(column, length, 0, axis), (steps.values, steps._position))
    return replace(steps, times=pad(steps.times, length, np.inf, axis), values=values, _position=position)


def pad_doses(table: DoseTable, length: int) -> DoseTable:
    """Lengthen with doses that never come."""
    fills: Sequence[float] = (np.inf, 0.0, 0.0, LAST)
    columns = (table.time, table.amount, table.duration, table.position)
    return DoseTable(*(pad(column, length, fill, -1) for column, fill in zip(columns, fills)))


def splice(past: Steps, future: Steps, start: AnyArray, rows: AnyArray = None) -> Steps:
    """`past` until `start`, then `future` from its first switch on. `past` may have a leading axis of subjects.

    Any `rows` that were read at `start` itself keep their meaning: the future begins after them.
    """
    xp, start = namespace(past, future, start), start[..., None]
    axis, leading = past.times.ndim - 1, past.times.shape[:-1]
    times = xp.where(precedes(start, future.times) | (start == future.times), future.times, start)
    kept = (past.times < times[..., :1]) | ~precedes(start, past.times)
    merged = xp.concatenate([xp.where(kept, xp.minimum(past.times, times[..., :1]), np.inf), times], axis=-1)
    values = xp.concatenate([past.values, xp.broadcast_to(future.values, leading + future.values.shape)], axis=axis)
    order = xp.argsort(merged, axis=-1, stable=True)
    spliced = replace(past, times=take_rows(merged, order), values=take_rows(values, order))
    if rows is None:
        return spliced
    positions = xp.concatenate([xp.zeros(past.times.shape), (times == start) * rows[..., None]], axis=-1)
    return replace(spliced, _position=take_rows(positions, order))
