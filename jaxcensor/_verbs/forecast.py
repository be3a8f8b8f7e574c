"""`forecast`: estimates beyond the last reading, under a chosen treatment."""

import functools
from collections.abc import Iterable, Mapping

import jax
from numpy.typing import ArrayLike

from .._base.arrays import AnyArray, is_traced, namespace
from .._base.errors import InputError, check_names
from .._description.clock import precedes
from .._description.data import Data
from .._description.model import replace
from .._description.results import Result
from .._description.treatment import LAST, Dose, Steps, as_inputs, join_doses, splice, tabulate
from .._gaussian.censoring import Censoring
from .._jobs.execution import execute
from .._jobs.job import Systems, prepare, require_data
from .._jobs.options import Client, Devices, Key, Options, Summarise
from .._jobs.reporting import analyse, last_row, report_times
from .._methods.ode import Integrator
from .._recursions.adaptive import Adaptive


def forecast(
    system: Systems,
    data: Data,
    times: ArrayLike,
    *,
    inputs: Mapping[str, Steps | ArrayLike] | None = None,
    doses: Iterable[Dose] = (),
    method: Integrator = Options.method,
    censoring: Censoring = Options.censoring,
    adapt: Adaptive | None = None,
    key: Key | None = None,
    throw: bool = True,
    covariance: bool | None = None,
    second_pass: bool = False,
    summary: Summarise | None = None,
    progress: bool | None = None,
    chunk: int | None = None,
    devices: Devices | None = None,
    client: Client | None = None,
    **options: object,
) -> Result:
    """Predict states, tracked parameters and outputs at `times`, from all the data.

    `times` has shape (times,), in order, from the last row of the data on; for a batch it may have shape (subjects,
    times). Each of `inputs`, `Steps` or a constant, takes over from the data's own at its first switch, but never
    before the last row. `doses` are added to those that the data already plan. Takes the keywords of `filter`.

    In the `Result`, `outputs["y"].interval(0.9)` is a band and `outputs["y"].probability(above=50)` the chance of being
    over a limit, in natural units. `predicted["y"]` is the same for a reading, with its noise.
    """
    chosen = Options.among(locals())
    require_data(data)
    now = last_row(data.times, data.times)
    job = prepare(system, _with_plan(data, now, inputs, doses), chosen, times=report_times(times, system, data))
    _refuse_past(job.times[..., :1], now, "The forecast's first time", " For earlier times, use smooth.")
    return execute(job, chosen, functools.partial(analyse, verb="forecast", second_pass=second_pass), "Forecasting")


def _refuse_past(times: AnyArray, now: AnyArray, what: str, advice: str = "") -> None:
    if not is_traced(times, now) and (early := precedes(times, now[..., None])).any():
        first, last = (array[early][0] for array in namespace(times).broadcast_arrays(times, now[..., None]))
        raise InputError(f"{what}, {first:g}, is before the last row of the data, at {last:g}.{advice}")


def _with_plan(
    data: Data, now: AnyArray, inputs: Mapping[str, Steps | ArrayLike] | None, doses: Iterable[Dose]
) -> Data:
    """The data with the future treatment added."""
    future, tables = as_inputs(inputs), tabulate(doses)
    check_names("input", future, data.inputs, "the forecast")
    rows = (data.times == now[..., None]).sum(-1)  # which have been read already, so the plan cannot come before them
    spliced = {name: splice(data.inputs[name], steps, now, rows) for name, steps in future.items()}
    for state, table in tables.items():
        _refuse_past(table.time, now, "The time of a dose in the forecast")
        table = jax.tree.map(lambda column: namespace(column).broadcast_to(column, now.shape + column.shape), table)
        follows = (~precedes(now[..., None], table.time) & (table.position < LAST)) * rows[..., None]
        tables[state] = replace(table, position=table.position + follows.astype("int32"))
    return replace(data, inputs=data.inputs | spliced, _doses=join_doses(data._doses, tables))
