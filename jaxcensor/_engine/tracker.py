"""What the step needs from a kind of belief, and the settings that choose one."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jaxtyping import Array

from .._description.problem import Inputs, Noise
from .._gaussian.censoring import Censoring
from .._methods.interval import Interval
from .._methods.ode import Integrator, Span
from .._methods.sampling import Sampler
from .adaptive import Adaptive


@dataclasses.dataclass(frozen=True)
class Settings:
    """All that is static in a run. Equal settings share compiled code."""

    method: Integrator
    censoring: Censoring
    adapt: Adaptive | None = None
    covariance: bool = True  # whether each row reports the whole matrix
    passes: int = 0  # of the smoother; 0 to filter
    threshold: float = 0.0  # tracked parameters smaller than this are set to zero in each update
    differentiated: bool = False  # whether derivatives are taken of the run
    code: int = 0  # the version of the model's code

    @property
    def random(self) -> bool:
        return isinstance(self.method, Sampler)


class Row(NamedTuple):
    time: Array  # on the model's clock
    inputs: Inputs
    lower: Array  # on the outputs' scales
    upper: Array
    elapsed: Array  # since the last row that held a reading


class Marginals(NamedTuple):
    mean: Array
    sd: Array


class Summary(NamedTuple):
    """What is reported for a row, on the scales."""

    state: Marginals
    cov: Array | None
    outputs: Marginals  # free of noise
    predicted: Marginals  # the readings, noise included, before this row was taken in
    effective_size: Array | None = None


class Outcome(NamedTuple):
    """The result of taking in a row."""

    belief: Any
    summary: Summary
    log_likelihood: Array
    provisional: Any  # a further term, which stands only until the next row
    noise: Noise
    failure: Array
    record: Any = None  # for the smoother


class Tracker(Protocol):
    """A kind of belief. `guide` is a belief to linearise about, and a `record` is what the smoother needs later."""

    def start(self, inputs: Inputs, key: Array, guide: Any, /) -> Any:
        """The belief at t0."""
        ...

    def advance(
        self, belief: Any, interval: Interval, noise: Noise, step: Array, guide: Any, /
    ) -> tuple[Any, Span, Any]:
        """The belief at the end of an interval, how the solver fared, and a record."""
        ...

    def jump(self, belief: Any, function: Callable[[Array], Array], guide: Any, /) -> tuple[Any, Any]:
        """The belief once the states are replaced by `function(z)`, and a record."""
        ...

    def update(self, belief: Any, row: Row, noise: Noise, spacing: Array, guide: Any, /) -> Outcome: ...

    def centre(self, belief: Any, /) -> Array:
        """The belief's mean."""
        ...

    def idle(self, belief: Any, /) -> tuple[Any, Any, Any]:
        """The records of an `advance`, a `jump` and an `update` that did not happen."""
        ...
