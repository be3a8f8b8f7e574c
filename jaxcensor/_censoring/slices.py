"""The shape of one coordinate, as a mixture of normals with mean 0 and variance 1, and how readings change it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy import special

from .._arrays import AnyArray, constant, epsilon
from .._gaussian.linalg import at_least, clipped, safe_divide, safe_sqrt
from .._gaussian.normal import LOG_ROOT_TWO_PI, truncated_normal, upper_tail
from .._kernels import recomputed

# The edges of the slices aim for the quantiles at these normal scores, which reach far out for the sake of rebounds.
_SCORES = np.array([-4.0, -3.2, -2.5, -1.8, -1.2, -0.6, 0.0, 0.6, 1.2, 1.8, 2.5, 3.2, 4.0])
# The slices' tails are thin, and would resist a distant reading. So the last component is a whole normal of this
# weight, which leans away from the cut.
UNCUT = 1e-5
_OPEN = 1e6  # sds, which stand for infinity
COMPONENTS = len(_SCORES) + 2

# Each range below is that of a `ramp`.
_RESLICE_LOSSES = (1e-9, 1e-3)  # of the mass cut off: below this the old slices serve, above it they are replaced
_EXPLAINED_SHARES = (0.2, 0.8)  # of a component's variance that the reading explains: above this it is cut exactly
_UNDERFLOW_SHARES = (0.7, 0.9)  # of the log of the least weight: beyond this a component's mass is about to underflow
_LEAST_VARIANCE = 1e-4  # of a slice, whose variance is a difference that rounding could make negative
_LEAST_DIVISOR = 0.1  # times the new variance; keeps a tilted component's variance positive and finite
_SCORE_SLOPE = 1e-3  # keeps the edges' scores rising across an empty slice
_EDGE_PULL = 0.01  # of the edges towards a normal's, which keeps them apart


class Shape(NamedTuple):
    weights: Float[Array, "... components"]
    means: Float[Array, "... components"]
    variances: Float[Array, "... components"]

    @classmethod
    def packed_normal(cls) -> Array:
        weights = np.append(np.diff(special.ndtr(_SCORES), prepend=0, append=1) * (1 - UNCUT), UNCUT)
        return cls(constant(weights), jnp.zeros(COMPONENTS), jnp.ones(COMPONENTS)).pack(constant(_SCORES))

    def pack(self, edges: Array) -> Array:
        return jnp.concatenate([*self, edges], axis=-1)

    @classmethod
    def unpack(cls, packed: Array) -> tuple["Shape", Array]:
        """The shape, and where next to slice it."""
        *fields, edges = jnp.split(packed, COMPONENTS * np.arange(1, 4), axis=-1)
        return cls(*fields), edges

    def moments(self) -> tuple[Array, Array]:
        mean = (self.weights * self.means).sum(-1)
        return mean, (self.weights * (self.variances + (self.means - mean[..., None]) ** 2)).sum(-1)

    def cumulants(self) -> tuple[Array, Array]:
        """The skewness and the excess kurtosis."""
        weights = self.weights
        means = self.means
        excess = self.variances - 1
        third = means**3 + 3 * means * excess
        fourth = means**4 + 6 * means**2 * excess + 3 * excess**2
        return (weights * third).sum(-1), (weights * fourth).sum(-1)

    def standardised(self) -> "Shape":
        mean, variance = self.moments()
        scale = safe_divide(1.0, variance)
        return Shape(self.weights, (self.means - mean) * safe_sqrt(scale), self.variances * scale + (variance <= 0))

    def reweighted(self, log_factors: Array) -> tuple[Array, Array]:
        """The weights times these factors, normalised, and the log of their sum."""
        top = log_factors.max()
        weights = self.weights * jnp.exp(log_factors - top) + _least_weight()
        return weights / weights.sum(), top + jnp.log(weights.sum())


def _least_weight() -> float:
    """A weight that is negligible, but whose cube does not underflow."""
    return float(jnp.finfo(float).tiny) ** 0.3


def tilt(shape: Shape, mean: Array, variance: Array) -> tuple[Shape, Array, Array, Array]:
    """Multiply the shape by the Gaussian factor that takes N(0, 1) to N(mean, variance).

    Returns the new shape, and the log of its mass with its first two derivatives in `mean`.
    """
    _, means, variances = shape
    divisor = at_least(variance + variances * (1 - variance), _LEAST_DIVISOR * variance + _least_weight())
    exponents = (2 * means * mean - means**2 * (1 - variance) - mean**2 * (1 - variances)) / divisor
    weights, log_mass = shape.reweighted(0.5 * (exponents - jnp.log(divisor)))
    gradients = (means - mean * (1 - variances)) / divisor
    gradient, curvature = Shape(weights, gradients, (variances - 1) / divisor).moments()
    return (
        Shape(weights, gradients * safe_sqrt(variance), variances / divisor).standardised(),
        log_mass,
        gradient,
        curvature,
    )


def ramp(value: Array, start: float, stop: float) -> Array:
    """From 0 to 1, smoothly, so that the log-likelihood has no jump or kink."""
    share = clipped((value - start) / (stop - start), 0.0, 1.0)
    return share**2 * (3 - 2 * share)


class Truncated(NamedTuple):
    """Each component, once a standardised reading y, with correlation `rho` to the shape, is held in an interval.

    A quantity with covariances q with y, and p with the rest of the shape, has moved by `q y + p rest`.
    """

    y: Shape
    rest: Shape  # with changes of variance
    mixed: Array  # the covariances of the two
    before: Shape  # of y
    rho: Array
    lower: Array
    upper: Array
    log_masses: Array
    log_mass: Array


def truncate(shape: Shape, rho: Array, centre: Array, sd: Array, lower: Array, upper: Array) -> Truncated:
    """Hold the reading `centre + sd y` between `lower` and `upper`, in each component."""
    link = rho * (shape.variances - 1)
    means = rho * shape.means
    variances = at_least(1 + rho * link, epsilon())
    before = Shape(shape.weights, means, variances)
    components = (centre + sd * means, sd**2 * variances)
    log_masses, centres, new_variances = lax.map(
        lambda moments: truncated_normal(moments[0], moments[1], lower, upper), components
    )
    weights, log_mass = shape.reweighted(log_masses)
    y = Shape(weights, (centres - centre) / sd, new_variances / sd**2)
    shift = (y.means - means) / variances
    shrunk = y.variances / variances
    rest = Shape(weights, shape.means + link * shift, shape.variances - 1 + link**2 * (shrunk - 1) / variances)

    def standardised(end: Array, if_open: float) -> Array:
        return jnp.where(jnp.isfinite(end), (jnp.where(jnp.isfinite(end), end, 0.0) - centre) / sd, if_open)

    lower = standardised(lower, -_OPEN)
    upper = standardised(upper, _OPEN)
    return Truncated(y, rest, link * shrunk, before, rho, lower, upper, log_masses, log_mass)


def recut(shape: Shape, edges: Array, truncated: Truncated, on_y: Array, on_rest: Array, lost: Array) -> Array:
    """The packed shape of a quantity with these covariances, after a reading that has cut off the share `lost`."""
    weights, means, variances = truncated.y
    y = truncated.before
    excess = shape.variances - 1
    slope = on_y + on_rest * truncated.rho * excess / y.variances
    y_sd = jnp.sqrt(y.variances)
    explained = slope**2 * y.variances
    noise = at_least(1 + (on_rest + truncated.rho * on_y) ** 2 * excess - explained, 0.0)
    new = Shape(weights, on_rest * truncated.rest.means + on_y * means, noise + slope**2 * variances)
    scale = safe_divide(1.0, safe_sqrt(new.moments()[1]))
    new = new.standardised()

    def sliced() -> tuple[Shape, Array]:
        # Cutting along y is exact, but blurs by the noise. So a component narrower than that is cut as a normal, and
        # so is one that lies too far out for its mass to be a float.
        exact = ramp(safe_divide(explained, explained + noise) * (slope > 0), *_EXPLAINED_SHARES)
        exact *= 1 - ramp(truncated.log_masses / np.log(_least_weight()).item(), *_UNDERFLOW_SHARES)
        along_y = _Cut(
            weights * exact * jnp.exp(jnp.where(exact > 0, -truncated.log_masses, 0.0)),
            new.means + scale * slope * (y.means - means),
            jnp.where(exact > 0, scale * slope * y_sd, 1.0),
            scale**2 * noise,
            (truncated.lower - y.means) / y_sd,
            (truncated.upper - y.means) / y_sd,
        )
        zero = jnp.zeros_like(weights)
        sd = jnp.sqrt(new.variances + epsilon())
        as_normal = _Cut(weights * (1 - exact), new.means, sd, zero, zero - _OPEN, zero + _OPEN)
        return _resliced(new, edges, ramp(lost, *_RESLICE_LOSSES), [along_y, as_normal])

    return Shape.pack(*lax.cond(lost > _RESLICE_LOSSES[0], recomputed(sliced), lambda: (new, edges)))


class _Cut(NamedTuple):
    """Each component as `mean + slope t + noise`, with t a standard normal held between `lower` and `upper`."""

    weights: Array  # before it was held there
    mean: Array
    slope: Array
    noise: Array  # a variance
    lower: Array
    upper: Array


def _resliced(shape: Shape, edges: Array, share: Array, cuts: list[_Cut]) -> tuple[Shape, Array]:
    """Move this `share` of a shape, which the `cuts` make up between them, into slices: one for each component.

    Each cut is split where its t would put it on an edge. The pieces of a slice are merged by matching moments.
    """
    cut = _Cut(*(jnp.concatenate(column)[:, None] for column in zip(*cuts)))
    masses, first, second = _slice_moments(cut, edges)
    lean = 2 * jnp.tanh(2 * (first**3 / masses**2).sum())  # the mean of the uncut component, on the side of the skew
    old_first = shape.weights * shape.means
    old_second = shape.weights * (shape.variances + shape.means**2)

    def blended(sliced: Array, uncut: Array | float, old: Array) -> Array:
        return share * jnp.append(sliced, UNCUT * uncut) + (1 - share) * old

    weights = blended(masses, 1, shape.weights)
    first = blended(first, lean, old_first)
    second = blended(second, 1 + lean**2, old_second)
    variances = at_least(second / weights - (first / weights) ** 2, _LEAST_VARIANCE)
    new = Shape(weights / weights.sum(), first / weights, variances)
    return new.standardised(), edges + share * (_towards_quantiles(edges, masses) - edges)


def _slice_moments(cut: _Cut, edges: Array) -> tuple[Array, Array, Array]:
    """The integrals of 1, x and x² over each slice."""
    far = (-2 * np.log(_least_weight())) ** 0.5 + 1
    t = (jnp.pad(edges, 1, constant_values=(-_OPEN, _OPEN)) - cut.mean) / cut.slope
    t = clipped(t, at_least(cut.lower, -far), jnp.minimum(cut.upper, far))
    side = jnp.where(t > 0, 1.0, -1.0)
    tail, density = _tails(t, cut.weights[:, 0] > 0)
    mass = 0.5 * jnp.diff(side) - jnp.diff(tail)
    first = -cut.slope * jnp.diff(density)
    second = (cut.mean**2 + cut.noise + cut.slope**2) * mass + 2 * cut.mean * first
    pieces = mass, cut.mean * mass + first, second - cut.slope**2 * jnp.diff(t * density)
    masses, first, second = ((cut.weights * piece).sum(0) for piece in pieces)
    floor = epsilon() ** 0.8  # of a plain normal in every slice, which outweighs the rounding in an empty one
    masses = at_least(masses, 0.0) + floor
    second = second + floor
    return masses, first, second


@jax.custom_jvp
def _tails(t: Array, used: Array) -> tuple[Array, Array]:
    """The nearer tail, signed, and the density, for each row that is `used`. Outside a loop, XLA would repeat them."""

    def evaluate(t: Array) -> tuple[Array, Array]:
        side = jnp.where(t > 0, 1.0, -1.0)
        return side * upper_tail(side * t), jnp.exp(-0.5 * t**2 - LOG_ROOT_TWO_PI)

    return lax.map(lambda row: lax.cond(row[1], evaluate, lambda t: (0 * t, 0 * t), row[0]), (t, used))


@_tails.defjvp
def _tails_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    t, _ = primals
    d_t, _ = tangents
    tail, density = _tails(*primals)
    return (tail, density), (-density * d_t, -t * density * d_t)


def _towards_quantiles(edges: Array, masses: Array) -> Array:
    """Edges that are nearer to their quantiles than these, which part these masses."""
    before = np.arange(len(masses)) <= np.arange(len(edges))[:, None]
    log_odds = jnp.log((masses * before).sum(1) / (masses * ~before).sum(1)) + _SCORE_SLOPE * _SCORES
    scores = _approximate_score(log_odds)
    targets = _approximate_score(special.logit(special.ndtr(_SCORES)))
    passed = (constant(np.asarray(targets))[:, None] - scores[:-1]) / jnp.diff(scores)
    lowest = np.zeros(len(edges) - 1)
    highest = np.ones(len(edges) - 1)
    lowest[0] = -1
    highest[-1] = 2
    # Where a target is on an edge, `jnp.clip` shares the derivative between the two slices. `clipped` would double it.
    moved = edges[0] + (jnp.clip(passed, lowest, highest) * jnp.diff(edges)).sum(1)
    return (1 - _EDGE_PULL) * moved + _EDGE_PULL * _SCORES


def _approximate_score(log_odds: AnyArray) -> AnyArray:
    """A smooth odd function of the log odds, which grows like the normal score and is cheaper."""
    return log_odds * (1 + log_odds**2 / 12) ** -0.25
