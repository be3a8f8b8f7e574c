"""What a result was made from."""

import dataclasses
from typing import Any

from .system import System


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """It lets a plot show the priors, and the curve between rows.

    It is no part of the result's pytree, so that results stay alike to JAX. It is lost under `jit`, and in a pickle.
    """

    systems: System | tuple[System, ...]  # one, or one for each subject
    options: Any = None  # the `Options`, if the run can be made again at other times
    passes: int = 0

    @property
    def system(self) -> System:
        return self.systems if isinstance(self.systems, System) else self.systems[0]

    def of_subject(self, index: int) -> "Origin":
        return self if isinstance(self.systems, System) else dataclasses.replace(self, systems=self.systems[index])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()
