"""`smooth`: estimates in hindsight."""

import functools
from typing import Any

from .._base import limits
from .._base.arrays import is_traced
from .._base.errors import InputError
from .._description.clock import precedes
from .._description.data import Data
from .._description.results import Result
from .._engine.assemble import analyse, analyse_at, report_times
from .._engine.job import Systems, execute, prepare
from .._engine.options import Options
from .._engine.series import start_time


def smooth(system: Systems, data: Data, *, times: Any = None, iterations: int = 1, **options: Any) -> Result:
    """Estimate states, tracked parameters and outputs at each time, from all the readings, censored ones included.

    The `Result` has a row for each row of the data, or else for each of `times`: shape (times,), in order, from `t0`
    on. For a batch `times` may have shape (subjects, times), padded with NaN. With `iterations` above 1, each further
    pass linearises about the smoothed path, which removes the error that a wide prior leaves; 5 is usually enough.
    Takes the keywords of `filter`, with a Gaussian method.
    """
    limits.check_count("iterations", iterations, 1, 1000)
    chosen = Options.of(options)
    times = None if times is None else report_times(times, system, data)
    job = prepare(system, data, chosen, passes=iterations, until=times)
    concrete = times is not None and not is_traced(times, job.system.t0, job.data.t0)
    if concrete and precedes(times[..., 0], start_time(job.system, job.data)).any():
        raise InputError(f"times must not start before t0, but start at {times.min():g}.")
    verb = analyse if times is None else functools.partial(analyse_at, times=times)
    return execute(job, chosen, functools.partial(verb, verb="smooth", second_pass=chosen.second_pass), "Smoothing")
