"""Time that starts again within a subject: an occasion where the table says so, and otherwise a question or a doubt."""

import dataclasses
import math

import numpy as np
import pandas as pd

from .declarations import Declarations
from .events import Kinds
from .header import UNNAMED, plain
from .roles import Roles
from .table import Table
from .times import Timeline

_OCCASION_NAMES = ("occ", "occasion", "period")
_EARLY = 0.25  # of the span so far: time that falls back to within this share has started again


def with_occasions(
    table: Table, roles: Roles, declared: Declarations, timeline: Timeline, resets: np.ndarray
) -> Timeline:
    """With each occasion that restarts time moved to follow the one before. `resets` marks the rows that say so."""
    subject, time = timeline.subject, timeline.time
    labelled = _labelled(table, roles, declared, timeline)
    within = _groups(subject, labelled)
    marked = pd.Series(resets & (_step(time, within) < 0)).groupby(within).cumsum().to_numpy()
    if not (labelled.any() or marked.any()):
        return timeline
    keys = pd.Series(labelled * (marked.max() + 1) + marked)
    number = keys.groupby(subject).rank(method="dense").to_numpy(dtype=np.intp) - 1
    occasion = _groups(subject, number)
    first = pd.Series(time).groupby(occasion).transform("min").to_numpy()
    zero = first if declared.t0 == "first" else 0.0 if timeline.t0 is None else np.nan_to_num(timeline.t0)[subject]
    opens = np.where(marked > 0, first, np.minimum(first, zero))
    reach = max(time.max(), declared.dose_time or -np.inf) - opens.min()
    unit = 10.0 ** math.floor(math.log10(reach)) if reach > 0 else 1.0
    span = (math.floor(reach / unit) + 1) * unit
    table.ledger.uses += [(name, f"each occasion starts {span:g} after the last") for name in roles.time[:1]]
    shift = number * span
    return dataclasses.replace(timeline, time=time + shift, shift=shift, opens=opens + shift, occasion=occasion)


def _groups(*keys: np.ndarray) -> np.ndarray:
    return pd.Series(keys[0]).groupby(list(keys), sort=False).ngroup().to_numpy()


def _step(time: np.ndarray, group: np.ndarray) -> np.ndarray:
    """From the group's row before."""
    return pd.Series(time).groupby(group).diff().to_numpy()


def _labelled(table: Table, roles: Roles, declared: Declarations, timeline: Timeline) -> np.ndarray:
    """For each row, how often a column of occasions has restarted its subject's time."""
    usual = [name for name in table.raw if plain(name) in _OCCASION_NAMES and name not in roles.outputs.values()]
    subject, time = timeline.subject, timeline.time
    for name in [roles.occasion] if roles.occasion else [] if "occ" in declared.columns else usual:
        labels = pd.Series(np.where(table[name].blank, np.nan, table[name].labels(numeric=True)[0]))
        labels = labels.groupby(subject).ffill().groupby(subject).bfill().fillna(-1).to_numpy()
        occasion = _groups(subject, labels)
        falls = (_step(time, subject) < 0) & (_step(labels, subject) != 0)
        rows = pd.DataFrame({"subject": subject, "first": time, "last": time, "falls": falls})
        each = rows.groupby(occasion).agg({"subject": "first", "first": "min", "last": "max", "falls": "any"})
        before = each.groupby("subject").shift()
        overlaps = (each["first"] < before["last"]) & (each["last"] >= before["first"])
        again = (overlaps & (each["falls"] | (each["first"] <= before["first"]))) | (each["first"] == before["first"])
        if roles.occasion:
            again |= each["first"] < before["last"]
        if again.to_numpy().any() or roles.occasion:
            table.ledger.uses.append((name, "occasion"))
            return again.groupby(each["subject"]).cumsum().to_numpy()[occasion]
    return np.zeros(len(table), dtype=np.intp)


def check_restarts(
    table: Table, roles: Roles, declared: Declarations, timeline: Timeline, kinds: Kinds, streams: np.ndarray
) -> None:
    """Refuse, or doubt, series that seem to have been pooled.

    `streams` numbers the output that each row reads, or is -1. A table may list each output apart, and the doses too,
    so time is followed within each.
    """
    advice = (
        'If a column tells subjects apart, declare subject="..."; if occasions of one subject, columns={"occ": "..."}'
    )
    clock, dosed = table[roles.time[-1]] if roles.time else None, np.flatnonzero(kinds.dose)
    if clock is None:
        return
    subject, time = timeline.subject, timeline.time
    if len(dosed) and declared.subject is not False:
        routes = [table[name].index[dosed] for role, name in roles.standard.items() if role == "cmt"]
        passed = np.cumsum(np.diff(time[order := np.argsort(subject, kind="stable")], prepend=0) < 0)[np.argsort(order)]
        same = _groups(subject[dosed], time[dosed], *routes)
        twice = np.zeros(len(table), dtype=bool)
        twice[dosed] = _step(passed[dosed], same) > 0
        clock.refuse(
            twice, f"starts time again, with a second dose at this time. {advice}. If both were given, sort the rows"
        )
    unread = (timeline.shift > 0) & (np.bincount(timeline.occasion, kinds.sample) == 0)[timeline.occasion]
    table.doubt(
        unread, "starts time again for an occasion with no samples. If the rows are only out of order, sort them."
    )
    rows = np.flatnonzero(streams >= 0)
    series, time = _groups(subject[rows], streams[rows]), time[rows]
    least, most = (
        getattr(pd.Series(time).groupby(series), way)().groupby(series).shift().to_numpy()
        for way in ("cummin", "cummax")
    )
    step = _step(time, series)
    rising = pd.Series(step > 0).groupby(series).cummax().to_numpy()
    goes_on = pd.Series(step).groupby(series).shift(-1).to_numpy() > 0  # or it may be one row out of place
    restarts = (step < 0) & rising & (time <= least + _EARLY * (most - least) * goes_on)
    repeats = pd.Series(_groups(series, time)).duplicated().to_numpy()
    if declared.subject is False or not (
        restarts.any() or (roles.subject is None and repeats.sum() >= 0.3 * max(len(rows), 1))
    ):
        return
    cause = _cause(table.take(rows), roles, declared, series, time)
    marks = np.isin(np.arange(len(table)), rows[restarts if restarts.any() else repeats])
    if cause is not None and restarts.any() and roles.subject is None:
        clock.refuse(
            marks, f"starts time again, where {cause!r} changes. {advice.replace('...', cause)}; or else subject=False"
        )
    if restarts.any() or cause is not None:
        what = "starts time again" if restarts.any() else "repeats a time"
        whose = "all rows are" if roles.subject is None else "the subject's rows are"
        table.ledger.doubts.append(
            f"{table.place(int(np.argmax(marks)))} {what}, but {whose} read as one series. "
            f"{advice.replace('...', cause or '...')}. If it is one series, "
            f"{'declare subject=False' if roles.subject is None else 'sort its rows by time'}."
        )


def _cause(table: Table, roles: Roles, declared: Declarations, series: np.ndarray, time: np.ndarray) -> str | None:
    """A column of labels that has no other use, and that parts the rows into series whose time only runs forward."""
    used = {*roles.time, roles.subject, *roles.standard.values(), *roles.inputs.values(), *roles.flags.values()}
    used |= set(roles.outputs.values() if declared.outputs or len(roles.outputs) == 1 else ())
    repeats = len(time) - _groups(series, time).max() - 1
    for name in (name for name in table.raw if name not in used and not name.startswith(UNNAMED)):
        column = table[name]
        parts = _groups(series, column.index)
        step = _step(time, parts)
        if (
            len(column.cells) > 1
            and parts.max() + 1 <= len(time) / 1.5
            and not (step < 0).any()
            and (step == 0).sum() <= repeats / 4
        ):
            return name
    return None
