"""Updates of a belief that is held as members: adjustment for an ensemble, resampling for particles."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .belief import Gaussian
from .linalg import entry, ratio, root
from .sites import absorb, fold_readings


def adjust(
    cloud: Float[Array, "n members"],
    predictions: Float[Array, "m members"],
    noise_variance: Float[Array, " m"],
    lower: Array,
    upper: Array,
    localisation: Any,
) -> tuple[Float[Array, "n members"], Array]:
    """The serial ensemble adjustment, for readings that may be censored. Also returns their log-likelihood.

    For each reading, the members' predictions are shifted and shrunk to the exact posterior moments of a Gaussian
    with their mean and variance, and everything else follows by regression.
    """
    size, members = cloud.shape
    taper = None if localisation in (None, "auto") else jnp.asarray(localisation)
    if taper is not None:
        # An output is placed at the state to which it gives the most weight.
        between = jnp.maximum(taper[:, taper.argmax(1)], jnp.eye(len(taper)))
        taper = jnp.concatenate([taper, between], axis=1)

    def take_in(carry: tuple, index: Array) -> tuple:
        joint, total = carry
        anomalies = joint - joint.mean(1, keepdims=True)
        own = entry(anomalies, size + index)
        mean, variance = entry(joint, size + index).mean(), own @ own / (members - 1)
        prior = Gaussian(jnp.stack([mean, 0.0]), jnp.diag(jnp.stack([variance, entry(noise_variance, index)])))
        posterior, log_mass, _ = absorb(prior, jnp.ones(2), 0.0, entry(lower, index), entry(upper, index))
        change = posterior.mean[0] - mean + (root(ratio(posterior.cov[0, 0], variance)) - 1) * own
        cross = anomalies @ own / (members - 1)
        regression = ratio(cross, variance)
        if taper is not None:
            regression *= entry(taper, index)
        elif localisation == "auto":
            explained = ratio(regression * cross, (anomalies**2).sum(1) / (members - 1))
            regression *= jnp.clip(1 - ratio(math.log(size) * (1 - explained), (members - 2) * explained), 0.0, 1.0)
        return joint + jnp.outer(regression, change), total + log_mass

    joint, log_likelihood = fold_readings(take_in, (jnp.concatenate([cloud, predictions]), jnp.zeros(())), lower, upper)
    return joint[:size], log_likelihood


def systematic_resample(weights: Float[Array, " members"], uniform: Array) -> Array:
    """The parent of each new particle."""
    count = len(weights)
    cumulative = jnp.cumsum(weights)
    offspring_so_far = jnp.floor(count * cumulative / cumulative[-1] + uniform).astype(jnp.int32)
    return jnp.minimum(jnp.cumsum(jnp.zeros(count, jnp.int32).at[offspring_so_far].add(1, mode="drop")), count - 1)
