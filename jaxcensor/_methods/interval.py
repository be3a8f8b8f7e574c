"""The dynamics between two events, where inputs and infusions are constant."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.arrays import epsilon
from .._base.cpu import fusable
from .._description.problem import Inputs, Problem
from .._description.scales import Identity


class Interval(NamedTuple):
    problem: Problem
    start: Array  # on the model's clock
    duration: Array
    inputs: Inputs
    infusions: Mapping[str, tuple[Array, Array]]

    def drift(self, elapsed: Array, z: Array) -> Array:
        """The states' rates on their scales. Time is kept just inside the interval, on its own side of any break."""
        margin = jnp.minimum(4 * epsilon() * (jnp.abs(self.start) + self.duration), 0.25 * self.duration)
        inside = jnp.where(elapsed < margin, margin, jnp.minimum(elapsed, self.duration - margin))
        return fusable(lambda: self.problem.drift(self.start + inside, z, self.inputs, self.infusions))

    @property
    def relative(self) -> np.ndarray:
        """Which states have units on their scale, so that errors in them must be judged relative to their size."""
        states = self.problem.states
        return states.mask(name for name, scale in states if isinstance(scale, Identity))
