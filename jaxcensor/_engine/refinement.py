"""Mending a Gaussian update for outputs that are far from linear across the belief."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array

from .._base.arrays import constant
from .._base.cpu import matmul
from .._base.loop import select
from .._gaussian.belief import Affine, Gaussian, revise
from .._gaussian.box import weighted_moments
from .._gaussian.censoring import Update
from .._gaussian.likelihood import row_log_likelihood
from .._gaussian.linalg import diagonal, factorise, ratio, root
from .._gaussian.quadrature import Nodes
from .._gaussian.sites import is_reading, retire
from .tracker import Row

Predict = Callable[..., Array]  # from the state to the outputs, on their scales, perhaps with a mask of those to skip
RESCUES = 30  # the most damped iterations of one update


def astray(predict: Predict, vanished: Predict, linear: Affine, prior: Array, posterior: Array, row: Row) -> Array:
    """From 0 to 1, how badly the outputs at the posterior mean miss what the linearisation promised.

    It rises continuously from its threshold, so the log-likelihood has no jump there. The threshold for a measurement
    is generous, so that an ordinary update is the textbook one. Lying further beyond a limit is no miss, even so far as
    to have `vanished`.
    """
    below, above = row.lower == -jnp.inf, row.upper == jnp.inf
    excused = vanished(lax.stop_gradient(posterior)) & below
    finite = jnp.isfinite(predict(lax.stop_gradient(posterior), excused)).all()
    promised = linear.at(posterior)
    gap = jnp.where(excused, 0.0, predict(jnp.where(finite, posterior, linear.point), excused) - promised)
    miss = jnp.where(below, gap, jnp.where(above, -gap, jnp.abs(gap)))
    noise = jnp.where(row.lower == row.upper, 3.0, 0.5) * root(diagonal(linear.noise))
    allowed = jnp.maximum(noise, 0.25 * jnp.abs(promised - linear.at(prior))) + 1e-6 * jnp.abs(promised)
    excess = jnp.where(is_reading(row.lower, row.upper), ratio(miss, allowed), 0.0).max()
    return jnp.where(finite, jnp.clip(2 * (excess - 1), 0.0, 1.0), 1.0)


def towards(predict: Predict, old: Gaussian, new: Gaussian, share: Array) -> Gaussian:
    """This share of the way to the new belief, or less if the outputs are not finite there and a little beyond."""

    def halve(factor: Array, _: None) -> tuple[Array, None]:
        beyond = old.mean + jnp.minimum(1.5 * factor * share, 1.0) * (new.mean - old.mean)
        return jnp.where(jnp.isfinite(predict(lax.stop_gradient(beyond))).all(), factor, 0.5 * factor), None

    factor = lax.scan(halve, jnp.array(1.0), length=12)[0]
    return jax.tree.map(lambda old, new: old + factor * share * (new - old), old, new)


def match_moments(
    update: Update,
    linear: Affine,
    predict: Predict,
    sd: Array,
    correlation: Any,
    ends: tuple[Array, Array],
    rule: Nodes,
) -> Update:
    """Reweight nodes of the linearised posterior by the true likelihood over the linearised one."""
    nodes, weights = map(constant, rule)
    before, seen = update.joint.leading(len(nodes)), is_reading(*ends)
    points = before.mean[:, None] + matmul(factorise(before.cov)[0], nodes)
    smooth = sd > 0  # with no observation noise the likelihood has no density to weight by

    def likelihood(function: Predict, sd: Array, correlation: Any) -> Array:
        spread = jnp.broadcast_to(jnp.where(smooth, sd, 1.0)[:, None], (len(sd), len(weights)))
        return row_log_likelihood(jax.vmap(function, 1, 1)(points), spread, correlation, *ends)

    wider, diluted = root(diagonal(linear.noise)), None
    if correlation is not None:
        diluted = jnp.where(jnp.eye(len(sd)) > 0, 1.0, ratio(linear.noise, jnp.outer(wider, wider)))
    log_weights = jnp.log(weights) + likelihood(predict, sd, correlation) - likelihood(linear.at, wider, diluted)
    usable = (smooth | ~seen).all() & jnp.isfinite(log_weights).all()
    log_weights = jnp.where(usable, log_weights, jnp.log(weights))
    total = logsumexp(log_weights)
    tilted = jnp.exp(log_weights - total)
    # If a few nodes take all the weight, the rule has missed the posterior, and the linearised one is safer.
    usable &= (tilted**2 / weights).sum() < 5
    joint = revise(update.joint, update.joint.cov[: len(nodes)], before, weighted_moments(points, tilted))
    sites = retire(update.sites, update.joint, joint)
    return select(usable & seen.any(), Update(joint, sites, update.log_likelihood + total), update)
