"""Every time at which something happens, in order: rows, switches of inputs, the model's breaks, and doses.

The solver stops at each, so nothing is ever stepped over. At one time, breaks come first. Rows keep their order, and a
switch or a dose follows as many of them as its position says; a switch goes before a dose of the same position.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.arrays import AnyArray
from .._description.treatment import DoseTable, Steps


class Series(NamedTuple):
    """One series, or with a leading axis a batch. Times count from `origin`, so that Unix times lose no digits."""

    origin: AnyArray
    start: AnyArray
    times: AnyArray  # (rows,); NaN for padding
    lower: AnyArray  # (rows, outputs); a missing reading is open at both ends
    upper: AnyArray
    inputs: dict[str, Steps]
    doses: dict[str, DoseTable]
    fixed: AnyArray = None  # values, on their scales, at which to hold the tracked parameters


class Event(NamedTuple):
    """Advance to `time`; then take a bolus or a row, if there is one. In a timeline each field has a leading axis."""

    time: Array  # since the series' origin
    active: Array  # false for padding, and outside the span from the start to the last row
    is_row: Array
    is_break: Array
    lower: Array
    upper: Array
    inputs_before: dict[str, Array]  # over the interval that ends here
    inputs: dict[str, Array]
    infusions: dict[str, tuple[Array, Array]]  # total amount and rate under way over that interval, by state
    boluses: dict[str, tuple[Array, Array]]  # whether there is one, and its amount, by state


def first_inputs(series: Series) -> dict[str, Array]:
    """The value of each input at the start."""

    def lookup(steps: Steps) -> Array:
        passed = (steps.times < series.start) | ((steps.times == series.start) & (steps._position == 0))
        return jnp.asarray(steps.values)[jnp.maximum(passed.sum() - 1, 0)]

    return {name: lookup(steps) for name, steps in series.inputs.items()}


def timeline(series: Series, breaks: Array) -> tuple[Event, Array | None]:
    """The events of one series, and the position of each row among them (`None` if they are just the rows)."""
    real = ~jnp.isnan(series.times)
    row_times, rows = jnp.where(real, series.times, jnp.inf), len(real)
    if not len(breaks) and not series.inputs and not series.doses:
        time, never = jnp.where(real, row_times, 0.0), jnp.zeros(rows, bool)
        return Event(time, real, real, never, series.lower, series.upper, {}, {}, {}, {}), None

    def rank(position: Array, turn: int) -> Array:
        return 3 * jnp.minimum(position, rows).astype(int) + turn

    # Each block of events has its times, and its ranks among the events at one time.
    blocks: dict[str | tuple[str, str], tuple[Array, Array]] = {
        "rows": (row_times, rank(jnp.arange(rows) - jnp.searchsorted(row_times, row_times), 2)),
        "breaks": (breaks - series.origin, jnp.full(len(breaks), -1)),
    }
    blocks |= {("switch", name): (steps.times, rank(steps._position, 0)) for name, steps in series.inputs.items()}
    for state, table in series.doses.items():
        slow = table.duration > 0
        # To first order, a bolus that is given a little duration acts as one that comes half of it later.
        blocks["begin", state] = (table.time + jnp.where(slow, 0.0, 0.5 * table.duration), rank(table.position, 1))
        blocks["end", state] = (jnp.where(slow, table.time + table.duration, jnp.inf), rank(table.position, 1))
    all_times, ranks = (jnp.concatenate(column) for column in zip(*blocks.values()))
    order = jnp.lexsort((ranks, all_times))
    positions = jnp.argsort(order)[:rows]
    offsets = dict(zip(blocks, np.cumsum([0, *(len(times) for times, _ in blocks.values())])))

    def placed(block: str | tuple[str, str], values: Array, fill: float = 0) -> Array:
        """Values that belong to one block, in the order of events."""
        widths = [(offsets[block], len(order) - offsets[block] - len(values))] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, widths, constant_values=fill)[order]

    is_row, time = placed("rows", real), all_times[order]
    active = (is_row | (time >= series.start)) & (jnp.arange(len(order)) <= jnp.where(real, positions, -1).max())
    before, after, infusions, boluses = {}, {}, {}, {}
    for name, steps in series.inputs.items():
        switches = placed(("switch", name), jnp.ones(len(steps.times), int))
        current, values = jnp.cumsum(switches) - 1, jnp.asarray(steps.values)
        before[name], after[name] = (values[jnp.maximum(index, 0)] for index in (current - switches, current))
    for state, table in series.doses.items():
        begins, ends = ("begin", state), ("end", state)
        length = jnp.where(table.duration > 0, blocks[ends][0], 0.0) - jnp.where(table.duration > 0, table.time, 0.0)
        slow = length > 0
        flows = jnp.stack([jnp.ones_like(length), table.amount, table.amount / jnp.where(slow, length, 1.0)], axis=1)
        flows = jnp.where(slow[:, None], flows, 0.0)
        running = jnp.cumsum(placed(begins, flows) - placed(ends, flows), axis=0)
        count, amount, rate = jnp.pad(running[:-1], ((1, 0), (0, 0))).T
        infusions[state] = (jnp.where(count > 0, amount, 0.0), jnp.where(count > 0, rate, 0.0))
        boluses[state] = (placed(begins, ~slow), placed(begins, jnp.where(slow, 0.0, table.amount)))
    time, is_break = jnp.where(active, time, 0.0), placed("breaks", jnp.ones(len(breaks), bool))
    lower, upper = placed("rows", series.lower, -jnp.inf), placed("rows", series.upper, jnp.inf)
    return Event(time, active, is_row, is_break, lower, upper, before, after, infusions, boluses), positions


def subdivided(events: Event, start: AnyArray, parts: int) -> Event:
    """With each interval cut into equal parts, by events at which nothing happens."""
    if parts == 1:
        return events
    count = len(events.time)
    share, real = np.tile(np.arange(1, parts + 1) / parts, count), np.tile(np.arange(parts) == parts - 1, count)
    begins = jnp.concatenate([jnp.asarray(start)[None], jnp.where(events.active, events.time, start)[:-1]])
    events, begins = jax.tree.map(lambda field: jnp.repeat(field, parts, 0), (events, begins))
    return events._replace(
        time=jnp.where(real, events.time, begins + share * (events.time - begins)),
        is_row=events.is_row & real,
        lower=jnp.where(real[:, None], events.lower, -jnp.inf),
        upper=jnp.where(real[:, None], events.upper, jnp.inf),
        boluses={state: (given & real, amount * real) for state, (given, amount) in events.boluses.items()},
    )
