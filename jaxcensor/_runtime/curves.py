"""Times between the rows, close enough together to draw a curve."""

import numpy as np

from .._arrays import AnyArray
from .._data.data import Data
from .._linearisation.method import GaussianMethod
from .._model.system import System
from .._validation import limits
from .job import start_time
from .options import Options
from .sizes import result_size, working_size

_DENSE_ROWS = 80  # beyond which a series is drawn at its own rows
_MANY_SUBJECTS = 200  # beyond which curves are coarser
_BESIDE_A_JUMP = 1e-6  # of the span: near enough for a dose or an update to be drawn upright


def fine_times(system: System, data: Data, count: int = 160, jumps_at_rows: bool = True) -> np.ndarray:
    """From t0 to each series' last row: evenly spaced, again as dense as the rows are, and either side of a jump.

    A filter's curve `jumps_at_rows`. One that does not needs fewer than `count` times.
    """
    times = np.atleast_2d(data.times)
    doses = np.concatenate([times[:, :0], *(np.atleast_2d(table.time) for table in data._doses.values())], axis=1)
    most_doses = min(int(np.isfinite(doses).sum(1).max()), count // 6)
    doses = np.sort(doses, axis=1)[:, :most_doses]
    beside_rows = min(2 * times.shape[1], count // 2)
    remaining = count - 2 * most_doses - beside_rows
    grids = []
    for start, row_times, dose_times in zip(np.atleast_1d(start_time(system, data)), times, doses):
        knots = np.append(start, row_times[~np.isnan(row_times)])
        gap = _BESIDE_A_JUMP * np.ptp(knots)
        like_rows = np.interp(np.linspace(0, len(knots) - 1, remaining // 2), np.arange(len(knots)), knots)
        even = np.linspace(start, knots[-1], remaining - remaining // 2)
        at_rows = np.resize(knots[1:, None] - [0, gap], beside_rows)
        if not jumps_at_rows:
            at_rows = at_rows[::2]
        grid = np.concatenate([like_rows, even, at_rows, dose_times, dose_times + gap])
        grids.append(np.sort(np.clip(grid, start, knots[-1])))
    return np.reshape(grids, (*data.times.shape[:-1], -1))


def curve_times(system: System, data: Data, options: Options, passes: int) -> AnyArray:
    """`None` where the rows will do, or where more rows would change a random method's draws or pass a limit."""
    rows = data.times.shape[-1]
    subjects = data.times.size // rows
    if rows > _DENSE_ROWS or not isinstance(options.method, GaussianMethod):
        return None
    # With the rows, the times fill one of the lengths to which series are padded.
    length = 256 if rows > 32 else 128
    if subjects > _MANY_SUBJECTS and rows <= 32:
        length = 64
    settings = options.settings(system, passes)
    size = max(working_size(system, settings, length), result_size(system, settings, subjects, length))
    return fine_times(system, data, length - rows) if size <= limits.ELEMENTS else None
