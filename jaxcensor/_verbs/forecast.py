"""`forecast`: estimates beyond the last reading, under a chosen treatment."""

from collections.abc import Iterable, Mapping

from numpy.typing import ArrayLike

from .._description.data import Data
from .._description.doses import Dose
from .._description.results import Result
from .._description.treatment import Steps
from .._gaussian.censoring import Censoring
from .._jobs.estimation import estimate
from .._jobs.job import Systems, prepare, require_data
from .._jobs.options import Client, Devices, Key, Options, Summarise
from .._jobs.planning import last_row, refuse_past, report_times, with_plan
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
    planned, wanted = with_plan(data, inputs, doses), report_times(times, system, data)
    job = prepare(system, planned, chosen, times=wanted)
    refuse_past(job.times[..., :1], now, "The forecast's first time", " For earlier times, use smooth.")
    return estimate(system, job, chosen, "forecast")
