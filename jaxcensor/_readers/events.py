"""Which rows are samples and which are doses, by the rules of NONMEM and Monolix."""

import dataclasses

import numpy as np

from .._base import limits
from .._base.errors import InputError
from .._description.clock import snapped
from .cells import as_text
from .declarations import Declarations
from .header import plain
from .roles import Roles
from .table import Table
from .times import Timeline


@dataclasses.dataclass(frozen=True)
class Kinds:
    """Masks over the rows. A `sample` becomes a row of the data; its cells count only if it is also `observed`."""

    sample: np.ndarray
    observed: np.ndarray
    dose: np.ndarray


@dataclasses.dataclass(frozen=True)
class Doses:
    """Every dose, as columns. `row` is the row whose place orders it among samples, or -1 if it follows them."""

    subject: np.ndarray
    time: np.ndarray
    amount: np.ndarray
    duration: np.ndarray
    state: np.ndarray
    row: np.ndarray


def drop_comments(table: Table, roles: Roles) -> Table:
    """Without the records that an event table comments out: with a leading #, or with C in a first column, C."""
    if plain(roles.standard.get("dv", "")) != "dv":
        return table
    first = table[next(iter(table.raw))]
    marks = ("#", "C", "c") if first.name == "C" else ("#",)
    keep = ~first.spread([as_text(cell).startswith(marks) and cell != "#N/A" for cell in first.cells], bool)
    if not keep.any():
        raise InputError(f"Every row of {table.source} starts with {marks[-1].upper()}, which comments it out.")
    return table.take(keep)


def classify(table: Table, roles: Roles, declared: Declarations, timeline: Timeline) -> Kinds:
    """Sort the rows into kinds, and refuse the events that have no counterpart here."""
    standard = roles.standard
    evid, mdv, amount = (_item(table, roles, role) for role in ("evid", "mdv", "amt"))
    if "amt" not in standard and (declared.dose_into is not None or declared.dose_time is not None):
        raise InputError(
            f'Doses are declared, but {table.source} has no AMT. Name it, as in columns={{"amt": "Dose"}}.'
        )
    _refuse(table, roles, "amt", amount < 0, "is a negative dose")
    _refuse(table, roles, "mdv", ~np.isin(mdv, (0, 1)), "must be 0 or 1")
    _refuse(
        table,
        roles,
        "ss",
        _item(table, roles, "ss") != 0,
        "asks for a steady state (SS), which is not supported. Give the earlier doses, with ADDL and II",
    )
    for name in (name for name in table.raw if plain(name) in ("occ", "occasion") and roles.form == "events"):
        table[name].refuse(
            timeline.backwards(), "restarts time, and occasions (OCC) are not supported. Give each its own ID"
        )
    dose = (amount > 0) & (declared.dose_time is None)
    if "evid" in standard:
        # rxode2 once wrote a bolus into compartment n as 100 n + 1.
        dosing = (evid % 100 == 1) & (evid > 0) & (evid < 10_000)
        _refuse(
            table,
            roles,
            "evid",
            np.isin(evid, (3, 4)),
            "is a reset (EVID 3 or 4), which is not supported. Give each period its own ID",
        )
        _refuse(table, roles, "evid", ~dosing & ~np.isin(evid, (0, 2)), "is not a supported EVID: 0, 1 or 2")
        lacking = table[standard["amt"]].blank if "amt" in standard else True
        _refuse(table, roles, "evid", dosing & lacking, 'is a dose with no AMT. Give one, or columns={"amt": "..."}')
        _refuse(table, roles, "amt", dose & ~dosing, "is a dose, but the row's EVID is not 1")
        sample = evid == 0
    else:
        sample = ~dose | ((mdv == 0) & _holds_reading(table, roles))
    return Kinds(sample, sample & (mdv == 0), dose)


def read_doses(table: Table, roles: Roles, declared: Declarations, timeline: Timeline, kinds: Kinds) -> Doses:
    """The doses, with ADDL written out."""
    rows = np.flatnonzero(kinds.dose) if declared.dose_time is None else _one_each(table, roles, timeline)
    given = table.take(rows)
    amount, rate, duration, extra, gap = (_item(given, roles, role) for role in ("amt", "rate", "dur", "addl", "ii"))
    _refuse(given, roles, "rate", rate < 0, "asks the model for the RATE, which is not supported. Give the rate itself")
    _refuse(given, roles, "dur", duration < 0, "is a negative duration")
    with np.errstate(over="ignore"):
        implied = amount / np.where(rate > 0, rate, np.inf)
    _refuse(given, roles, "rate", np.isinf(implied), "is too slow for the dose ever to end")
    clash = (rate > 0) & (duration > 0) & ~np.isclose(implied, duration, rtol=1e-3, atol=0)
    _refuse(given, roles, "rate", clash, "disagrees with the row's duration. Give one or the other")
    _refuse(given, roles, "addl", (extra < 0) | (extra % 1 != 0), "must be a whole number of additional doses")
    _refuse(given, roles, "addl", (extra > 0) & (gap <= 0), "needs a positive II, the time between doses")
    too_many = np.cumsum(np.minimum(extra, limits.ROWS) + 1) > limits.ROWS
    _refuse(given, roles, "addl", too_many, f"takes the number of doses above the limit of {limits.ROWS:,}")
    counts = extra.astype(np.intp) + 1
    parent = np.repeat(np.arange(len(rows)), counts)
    repeat = np.arange(len(parent)) - np.repeat(np.cumsum(counts) - counts, counts)
    start = timeline.time[rows] if declared.dose_time is None else np.full(len(rows), declared.dose_time)
    time = start[parent] + repeat * gap[parent]
    if repeat.any():
        time = np.where(repeat > 0, snapped(time, np.unique(timeline.time), timeline.time.min()), time)
    return Doses(
        timeline.subject[rows][parent],
        time,
        amount[parent],
        np.where(duration > 0, duration, implied)[parent],
        _states(given, roles, declared)[parent],
        np.where((repeat == 0) & (declared.dose_time is None), rows[parent], -1),
    )


def _item(table: Table, roles: Roles, role: str) -> np.ndarray:
    """A standard column's numbers. As in NONMEM, an empty cell or an absent column is 0."""
    return np.nan_to_num(table[roles.standard[role]].numbers()) if role in roles.standard else np.zeros(len(table))


def _refuse(table: Table, roles: Roles, role: str, bad: np.ndarray, problem: str) -> None:
    if role in roles.standard:
        table[roles.standard[role]].refuse(bad, problem)


def _holds_reading(table: Table, roles: Roles) -> np.ndarray:
    """The rows that are samples even if they are doses too. A DV of 0 there only fills the cell, unless MDV is 0."""
    if "amt" not in roles.standard:
        return np.ones(len(table), dtype=bool)
    if "dv" not in roles.standard:
        return np.any([~table[name].blank for name in roles.outputs.values()], axis=0)
    values = table[roles.standard["dv"]]
    return ~values.blank if "mdv" in roles.standard else ~values.blank & ~values.matches([0.0])


def _one_each(table: Table, roles: Roles, timeline: Timeline) -> np.ndarray:
    """The first row of each subject that has a dose, where its rows all repeat that one dose."""
    amounts = table[roles.standard["amt"]]
    amount = amounts.numbers()
    each = timeline.per_subject(amounts, amount)
    amounts.refuse(np.isnan(each)[timeline.subject], "gives this subject no dose. Write 0 if it had none")
    if "cmt" in roles.standard:
        routes = table[roles.standard["cmt"]]
        timeline.per_subject(routes, np.where(routes.blank, np.nan, routes.labels(numeric=True)[0]))
    rows = np.flatnonzero(amount > 0)
    return rows[np.unique(timeline.subject[rows], return_index=True)[1]]


def _states(given: Table, roles: Roles, declared: Declarations) -> np.ndarray:
    """The state that each dose enters. Undeclared, it is called what the file calls the compartment."""
    into = declared.dose_into
    if not len(given):
        return np.zeros(0, dtype=object)
    if "cmt" in roles.standard:
        column = given[roles.standard["cmt"]]
        index, labels = column.labels(numeric=True)
        routes = np.where(column.blank, "1", np.array(labels, dtype=object)[index])  # NONMEM's default compartment
    else:
        column = given[roles.standard.get("evid") or roles.standard["amt"]]
        routes = np.maximum(_item(given, roles, "evid") // 100, 1).astype(int).astype(str).astype(object)
    if into is None:
        return routes
    if isinstance(into, str):
        problem = 'is a second compartment for doses. Give each a state, as in dose_into={"1": "gut", "2": "blood"}'
        column.refuse(routes != routes[:1], problem)
        return np.full(len(given), into, dtype=object)
    states = np.full(len(given), "", dtype=object)
    for route, state in into.items():
        states[(routes == route) | (column.matches([route]) & ("cmt" in roles.standard))] = state
    column.refuse(states == "", f"is a dose into a compartment that dose_into lacks; it has {', '.join(into)}")
    return states
