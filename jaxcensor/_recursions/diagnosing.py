"""Two measures, for each row, of how far a Gaussian estimate should be doubted."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._gaussian.belief import Gaussian
from .._gaussian.linalg import diagonal, ratio, root
from .._tuned import fusable, matmul
from .observation import Outputs
from .tracker import Marginals


def diagnose(outputs: Outputs, belief: Gaussian, estimate: Marginals, noise: Array) -> Float[Array, "2"]:
    """How many sds the `estimate` lies from the row's readings, and how much the model bends across the `belief`."""
    row, (belief, estimate, noise) = outputs.row, lax.stop_gradient((belief, estimate, noise))
    mean = jnp.where(jnp.isfinite(estimate.mean), estimate.mean, 0.0)
    gap = jnp.maximum(jnp.maximum(row.lower - mean, mean - row.upper), 0.0) * jnp.isfinite(estimate.mean)
    miss = ratio(gap, root(jnp.maximum(noise, estimate.sd**2)) + 1e-4 * jnp.abs(mean)).max()
    layout = outputs.problem.layout
    # Across a tenth of a unit on a log scale, a model is as good as straight.
    wide = (diagonal(belief.cov) > 0.1**2 * layout.mask(name for name, scale in layout if scale.logarithmic)).any()
    bend = lax.cond(wide, lambda: lax.stop_gradient(_bend(outputs, belief, noise)), lambda: jnp.zeros(()))
    return jnp.stack([lax.stop_gradient(miss), bend])


def _bend(outputs: Outputs, belief: Gaussian, noise: Array) -> Array:
    """The largest second-order term over its quantity's sd, one sd out along each coordinate's line of regression.

    That of a state's rate acts for the time since the last reading, or for as long as the state remembers it.
    """
    problem, row, sd = outputs.problem, outputs.row, root(diagonal(belief.cov))
    moving = problem.states.size

    @jax.jit  # traced once
    def both(z: Array) -> Array:
        return jnp.concatenate([fusable(lambda: problem.drift(row.time, z, row.inputs, {})), outputs.at(z)])

    # Fixed mixtures of the coordinates stand in for them all.
    pulls = ratio(jnp.stack([jnp.ones_like(sd), 1.0 - 2 * (jnp.arange(len(sd)) % 2)]), sd)
    offsets = matmul(pulls, belief.cov)
    offsets = ratio(offsets, root((offsets * pulls).sum(1))[:, None])
    values = jax.vmap(both)(belief.mean + jnp.concatenate([0 * offsets[:1], offsets, -offsets]))
    even, odd = jnp.abs((values[1:3] + values[3:]) / 2 - values[0]), jnp.abs(values[1:3] - values[3:]).max(0) / 2

    def bends(lasting: Array) -> Array:
        spread = jnp.concatenate([sd[:moving] + odd[:moving] * lasting, root(noise + odd[moving:] ** 2)])
        each = ratio(even * jnp.pad(lasting, (0, len(noise)), constant_values=1), spread)
        return jnp.where(jnp.isfinite(each), each, 0.0).max()

    def with_forgetting() -> Array:
        nudges = 1e-2 * sd[:moving, None] * jnp.eye(moving, len(sd))
        changes = lax.map(lambda nudge: (both(belief.mean + nudge) - values[0])[:moving], nudges)
        return bends(row.elapsed / (1 + row.elapsed * jnp.abs(ratio(diagonal(changes), 1e-2 * sd[:moving]))))

    most = bends(jnp.full(moving, row.elapsed))
    return lax.cond(most > 0.2, with_forgetting, lambda: most)
