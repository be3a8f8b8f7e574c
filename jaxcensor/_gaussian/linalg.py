"""Linear algebra for covariances that may be singular, and whose entries span many orders of magnitude.

Nothing here adds a jitter or calls LAPACK: thresholds are relative to each variance, and every loop can be fused.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arrays import Real, epsilon

# A Cholesky pivot under epsilon to this power, as a share of its variance, is taken for accumulated rounding error.
_PIVOT_POWER = 0.7


def safe_sqrt(variance: Real) -> Array:
    """A square root that is 0, with a finite derivative, at and below 0."""
    positive = ~(variance <= 0)
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, variance, 1.0)), 0.0)


def safe_divide(numerator: Real, denominator: Real) -> Array:
    """A quotient that is 0, with a finite derivative, where the denominator is not positive."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1.0), 0.0)


def at_least(value: Real, least: Real) -> Array:
    """`jnp.maximum`, whose care for NaN and ties takes long to compile. Here a tie's derivative is that of `value`."""
    return jnp.where(value < least, least, value)


def clipped(value: Real, least: Real, most: Real) -> Array:
    """`jnp.clip`, in the manner of `at_least`."""
    raised = at_least(value, least)
    return jnp.where(raised > most, most, raised)


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The diagonal. Unlike `jnp.diag`, its transpose is not a scatter."""
    return matrix.reshape(-1)[:: len(matrix) + 1] if len(matrix) else matrix.reshape(-1)


def entry(array: Array, index: Real) -> Array:
    """`array[index]` for a traced index that is known to be in range."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_entry(array: Array, index: Real, value: Array) -> Array:
    """`array.at[index].set(value)`, without the scatter."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def permuted(array: Array, order: np.ndarray, axis: int = 0) -> Array:
    """The entries along an axis in a fixed `order`, moved in runs, so that no derivative needs a scatter."""
    runs = np.split(order, np.flatnonzero(np.diff(order) != 1) + 1)
    return jnp.concatenate([lax.slice_in_dim(array, run[0], run[-1] + 1, axis=axis) for run in runs], axis)


def symmetric(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return 0.5 * (matrix + matrix.T)


def covariance(sd: Float[Array, " n"], correlation: Float[Array, "n n"] | None) -> Float[Array, "n n"]:
    return jnp.outer(sd, sd) * (jnp.eye(len(sd)) if correlation is None else correlation)


def factorise(cov: Float[Array, "n n"], negligible: Real = 0.0, share: float | None = None) -> tuple[Array, Array]:
    """The Cholesky factor `L` of a semi-definite matrix, and `W`, its inverse on the range.

    A coordinate that the earlier ones determine, to this `share` of its variance or to a variance of `negligible`,
    gets a zero column in `L` and a zero row in `W`. `W.T @ W` is a generalised inverse of `cov`.
    """
    size = len(cov)
    threshold = jnp.maximum((share or epsilon() ** _PIVOT_POWER) * diagonal(cov), negligible)

    def eliminate(carry: tuple[Array, Array], pivot: tuple[Array, ...]) -> tuple[tuple, tuple]:
        schur_complement, elimination = carry
        index, smallest_pivot = pivot
        column = entry(schur_complement, index)
        variance = entry(column, index)
        usable = variance > smallest_pivot
        scale = jnp.where(usable, 1 / jnp.sqrt(jnp.where(usable, variance, 1.0)), 0.0)
        column = jnp.where(jnp.arange(size) >= index, column * scale, 0.0)
        row = entry(elimination, index) * scale
        return (schur_complement - jnp.outer(column, column), elimination - jnp.outer(column, row)), (column, row)

    columns, rows = lax.scan(eliminate, (cov, jnp.eye(size)), (jnp.arange(size), threshold))[1]
    return columns.T, rows
