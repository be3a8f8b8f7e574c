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

OCCASION = "occasion"
_OCCASION_NAMES = ("occ", "occasion", "period")
_EARLY = 0.25  # of the span so far: time that falls back to within this share has started again


def with_occasions(table: Table, roles: Roles, declared: Declarations, timeline: Timeline, kinds: Kinds) -> Timeline:
    """With each occasion that restarts time moved to follow the one before."""
    subject, time = timeline.subject, timeline.time
    labelled = _labelled(table, roles, declared, timeline, kinds)
    within = _groups(subject, labelled)
    marked = pd.Series(kinds.reset & (_step(time, within) < 0)).groupby(within).cumsum().to_numpy()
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


def _labelled(table: Table, roles: Roles, declared: Declarations, timeline: Timeline, kinds: Kinds) -> np.ndarray:
    """For each row, how often a column of occasions has restarted its subject's time."""
    usual = [name for name in table.raw if plain(name) in _OCCASION_NAMES and name not in declared.outputs.values()]
    subject, time = timeline.subject, timeline.time
    for name in [roles.occasion] if roles.occasion else [] if "occ" in declared.columns else usual:
        labels = pd.Series(np.where(table[name].blank, np.nan, table[name].labels(numeric=True)[0]))
        labels = labels.groupby(subject).ffill().groupby(subject).bfill().fillna(-1).to_numpy()
        occasion = _groups(subject, labels)
        if name in roles.outputs and (
            len(roles.outputs) == 1 or (_step(time, subject)[_step(labels, subject) ** 2 > 0] >= 0).any()
        ):
            continue  # it may be a reading, such as the period of a pendulum
        rows = pd.DataFrame({"subject": subject, "first": time, "last": time, "read": kinds.sample})
        each = rows.groupby(occasion).agg({"subject": "first", "first": "min", "last": "max", "read": "sum"})
        before = each.groupby("subject").shift()
        span = before["last"] - before["first"]
        again = (each["first"] <= before["last"] - _EARLY * span) & (each["last"] >= before["first"])
        if roles.occasion is None:  # a label may also mark doses, or a screening visit
            again &= (span > 0) & (before["read"] > 0) & (each["read"] > 0)
        if again.to_numpy().any() or roles.occasion:
            table.ledger.uses.append((name, OCCASION))
            return again.groupby(each["subject"]).cumsum().to_numpy()[occasion]
    return np.zeros(len(table), dtype=np.intp)


def check_restarts(
    table: Table, roles: Roles, declared: Declarations, timeline: Timeline, kinds: Kinds, streams: np.ndarray
) -> None:
    """Refuse, or doubt, series that seem to have been pooled.

    `streams` numbers the output that each row reads, or is -1. A table may list each output apart, and the doses too,
    so time is followed within each.
    """
    if not roles.time or declared.subject is False:
        return
    unread = (timeline.shift > 0) & (np.bincount(timeline.occasion, kinds.sample) == 0)[timeline.occasion]
    table.doubt(
        unread, "starts time again for an occasion with no samples. If the rows are only out of order, sort them."
    )
    rows, clock = np.flatnonzero((streams >= 0) | kinds.dose), table[roles.time[-1]]
    subject, time, dose, read = timeline.subject[rows], timeline.time[rows], kinds.dose[rows], streams[rows] >= 0
    routes = [table[name].index[rows] * ~read for role, name in roles.standard.items() if role == "cmt"]
    series = _groups(subject, streams[rows], *routes)
    twins, again = _repeated_doses(subject, series, time, dose)
    restarts = (_restarts(series, time) & read) | _redosed(subject, time, dose, read)
    repeats = pd.Series(_groups(series, time)).duplicated().to_numpy() & (roles.subject is None)
    if not (again.any() or restarts.any() or (repeats & dose).any() or repeats.sum() >= 0.3 * max(len(rows), 1)):
        return
    cause = _cause(table.take(rows), roles, declared, subject, series, time)
    advice = f'If a column tells subjects apart, declare subject="{cause or "..."}"; if occasions of one subject, '
    advice += f'columns={{"occ": "{cause or "..."}"}}. If it is one series, '
    advice += "declare subject=False" if roles.subject is None else "sort its rows by time"

    def marked(mask: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(len(table)), rows[mask])

    clock.refuse(marked(again), f"starts time again, with a second dose at this time. {advice}")
    if cause is not None:
        sure = restarts & dose if roles.subject else restarts | twins
        clock.refuse(marked(sure), f"starts time again, where {cause!r} changes. {advice}")
    if restarts.any() or cause is not None:
        what = "starts time again" if restarts.any() else "repeats a time"
        whose = "all rows are" if roles.subject is None else "the subject's rows are"
        table.doubt(
            marked(restarts if restarts.any() else repeats), f"{what}, but {whose} read as one series. {advice}."
        )


def _so_far(values: np.ndarray, group: np.ndarray, way: str = "cummax") -> np.ndarray:
    """Over the group's rows before each."""
    return getattr(pd.Series(values, dtype=float).groupby(group), way)().groupby(group).shift().to_numpy()


def _restarts(series: np.ndarray, time: np.ndarray) -> np.ndarray:
    least, most, step = _so_far(time, series, "cummin"), _so_far(time, series), _step(time, series)
    goes_on = pd.Series(step).groupby(series).shift(-1).to_numpy() > 0  # or it may be one row out of place
    return (step < 0) & (_so_far(step > 0, series) > 0) & (time <= least + _EARLY * (most - least) * goes_on)


def _repeated_doses(
    subject: np.ndarray, series: np.ndarray, time: np.ndarray, dose: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The doses that repeat another's time and compartment; and those among them that time has fallen back to."""
    same, falls = _groups(series, time, dose), pd.Series(_step(time, subject) < 0).groupby(subject).cumsum().to_numpy()
    return dose & ~np.isnan(_step(time, same)), dose & (_step(falls, same) > 0)


def _redosed(subject: np.ndarray, time: np.ndarray, dose: np.ndarray, read: np.ndarray) -> np.ndarray:
    """The doses that go back to near the start, after a dose and its samples, and have samples of their own."""
    latest = _so_far(np.where(read & (_so_far(dose, subject) > 0), time, -np.inf), subject)
    least, follows = _so_far(time, subject, "cummin"), _so_far(read[::-1], subject[::-1])[::-1] > 0
    return dose & follows & (time < latest) & (time <= least + _EARLY * (np.maximum(latest, least) - least))


def _cause(
    table: Table, roles: Roles, declared: Declarations, subject: np.ndarray, series: np.ndarray, time: np.ndarray
) -> str | None:
    """A column of labels that has no other use, and that parts the rows into series whose time only runs forward."""
    used = {*roles.time, roles.subject, *roles.standard.values(), *roles.inputs.values(), *roles.flags.values()}
    used |= set(roles.outputs.values() if declared.outputs or len(roles.outputs) == 1 else ())
    repeats = len(time) - _groups(series, time).max() - 1
    for name in (name for name in table.raw if name not in used and not name.startswith(UNNAMED)):
        labels = table[name].index
        step, count = _step(time, _groups(series, labels)), _groups(subject, labels).max() + 1
        if (
            len(np.unique(subject)) < count <= len(time) / 1.5
            and not (step < 0).any()
            and (step == 0).sum() <= repeats / 4
        ):
            return name
    return None
