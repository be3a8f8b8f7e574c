"""The default censoring rule: a Gaussian belief that remembers how it was cut off.

The belief has one more coordinate for each output, its *anchor*: a combination of the state, with mean 0 and variance
1, along which that output's censored readings have cut. The anchor has a `Shape`, and all else is Gaussian given the
anchor. So whatever maps the Gaussian maps the mixture too. Whatever conditions the Gaussian moves the anchor's mean and
variance from 0 and 1, which records a factor that `_reconcile` then applies to the shape.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._arrays import epsilon
from .._gaussian.belief import Affine, Gaussian, Line, condition, project, regression
from .._gaussian.linalg import at_least, diagonal, entry, safe_divide, safe_sqrt, symmetric, with_entry
from .._kernels import recomputed
from .rule import AlongLine, Censoring, Skew, Update, joined, with_noise
from .sites import absorb_measured, is_reading, log_certainty
from .slices import Shape, ramp, recut, tilt, truncate
from .soft_slices import extent, resolvable, weigh

_INERTIA = 0.035  # the share of the belief that a reading must cut off to count as much as a full skew already there
_SIGN_SHARPNESS = 20  # tanh of this times a correlation is its sign, without a jump in the log-likelihood
# An interval so narrow as to be a measurement leaves no edge. The edge fades in over these ranges: of the interval's
# width in sds, and of its squared width as a share of that plus the noise variance.
_EDGE_WIDTHS = (0.003, 0.03)
_EDGE_SHARES = (0.05, 0.5)
# Powers of the machine epsilon, so that they suit either precision.
_SAME_OUTPUT_POWER = 0.4  # outputs whose squared correlation is this near to 1 are one quantity
_KNOWN_ANCHOR_POWER = 0.7  # an anchor whose variance has fallen this far from 1 is known exactly


class _Belief(NamedTuple):
    gaussian: Gaussian  # of the state, the anchors, and the row's noise
    shapes: Array
    log_likelihood: Array


class _Reading(NamedTuple):
    """lower <= functional · x + offset <= upper."""

    functional: Array
    offset: Array
    lower: Array
    upper: Array


@dataclasses.dataclass(frozen=True)
class Mixture(Censoring):
    """The default rule: keep the truncated shape that censored readings leave, as a normal mixture for each output.

    Credible intervals keep their coverage through a long censored run, and follow the skew. The cost of a step is
    constant. It takes no arguments.

    **Returns:**

    A rule, to pass as `censoring=`.
    """

    def engine(self, outputs: int) -> Censoring:
        return AnchoredMixture(outputs)


@dataclasses.dataclass(frozen=True)
class AnchoredMixture(Censoring):
    """`Mixture`, for this many outputs. Its `sites` are the anchors' shapes."""

    outputs: int
    has_normal_readings: bool = True  # if not, the code for them is left out
    smoother_refits_sites: ClassVar[bool] = True

    @property
    def slots(self) -> int:
        return self.outputs

    def without_normal_readings(self) -> Censoring:
        return dataclasses.replace(self, has_normal_readings=False)

    def no_memory(self) -> Array:
        return jnp.tile(Shape.packed_normal(), (self.outputs, 1))

    def with_empty_row(self, sites: Array, outputs: int) -> Array:
        return sites

    @property
    def uses_interval_likelihood(self) -> bool:
        return True

    def update(self, belief: Gaussian, sites: Array, readings: Affine, lower: Array, upper: Array) -> Update:
        size = len(readings.point)
        order = jnp.arange(self.outputs)
        seen = is_reading(lower, upper)
        extended, functionals, offsets = with_noise(belief, readings)
        if not self.has_normal_readings:
            return Update(joined(extended, functionals, offsets), sites, jnp.zeros(()))
        row = _Reading(functionals, offsets, lower, upper)
        censored = seen & (lower < upper)

        def visit(belief: _Belief, turn: tuple[Array, ...]) -> tuple[_Belief, None]:
            """Bring an anchor's shape up to date, then cut it by this output's reading. Output -1 has no reading."""
            output, cuts, slot = turn
            belief = _reconciled_if(cuts | (output < 0), belief, size, slot)
            reading = _Reading(*(entry(field, jnp.maximum(output, 0)) for field in row))
            return lax.cond(cuts, lambda: _cut(belief, size, slot, reading), lambda: belief), None

        def with_shapes(measured: _Belief) -> _Belief:
            """Each censored reading in turn, and then each anchor once more."""
            cutting = (order, censored, _slots(belief, readings))
            reconciling = (0 * order - 1, censored & False, order)
            turns = tuple(jnp.concatenate(halves) for halves in zip(cutting, reconciling))
            return lax.scan(visit, measured, turns)[0]

        extended, log_likelihood = absorb_measured(extended, *row)
        has_shapes = censored.any() | (seen.any() & (diagonal(belief.cov)[size:] != 0).any())
        end = lax.cond(has_shapes, with_shapes, lambda same: same, _Belief(extended, sites, log_likelihood))
        return Update(joined(end.gaussian, functionals, offsets), end.shapes, end.log_likelihood)

    def match_moments(self, update: Update, output: Array, gradient: Array, likelihood: AlongLine) -> Update:
        """The new mean and covariance are exact, given the mixture. The output then becomes its own anchor."""
        size = len(gradient)
        belief = _reconciled_if(True, _Belief(*update), size, output)
        gaussian = belief.gaussian
        shape, edges = Shape.unpack(entry(belief.shapes, output))
        shape = resolvable(shape)
        line = Line.of(gaussian, gradient)
        rho = entry(line.direction, size + output)
        rest = entry(gaussian.cov, size + output) - rho * line.direction
        weighed = weigh(shape, rho, likelihood(gaussian.mean, line.direction, extent(shape, rho)))
        mean, cov = line.with_moments(gaussian, weighed.y_mean, weighed.y_variance)
        cov += symmetric(jnp.outer(rest, weighed.rest_variance * rest + 2 * weighed.mixed * line.direction))
        anchor = safe_divide(line.functional, line.sd * safe_sqrt(weighed.y_variance))
        posterior = _anchored(Gaussian(mean + rest * weighed.rest_mean, cov), size + output, anchor)
        shapes = with_entry(belief.shapes, output, weighed.shape.pack(edges))
        return Update(posterior, shapes, belief.log_likelihood + weighed.log_mass)

    def forget(self, update: Update) -> tuple[Gaussian, Array, Array]:
        carried_size = len(update.joint.mean) - self.outputs
        return update.joint.leading(carried_size), update.sites, jnp.arange(carried_size)

    def widened(self, update: Update, joint: Gaussian) -> Array:
        return update.sites

    def skew(self, belief: Gaussian, sites: Array, size: int) -> Skew:
        anchors = slice(size, size + self.outputs)
        cross = belief.cov[:size, anchors] * safe_divide(1.0, safe_sqrt(diagonal(belief.cov)[anchors]))
        shape, _ = Shape.unpack(sites)
        skewness, kurtosis = shape.cumulants()
        return Skew(cross, skewness, kurtosis)


def _slots(belief: Gaussian, readings: Affine) -> Array:
    """Each output's anchor: its own, unless an earlier output is the same quantity, as with two assays of one load."""
    order = jnp.arange(len(readings.value))
    if len(order) == 1:
        return order
    cov = readings._replace(noise=jnp.zeros(())).image(belief).cov
    same = cov**2 > (1 - epsilon() ** _SAME_OUTPUT_POWER) * jnp.outer(diagonal(cov), diagonal(cov))
    return jnp.where(same, order, order[:, None]).min(1)


def _reconciled_if(needed: Array | bool, belief: _Belief, size: int, slot: Array) -> _Belief:
    has_anchor = entry(diagonal(belief.gaussian.cov), size + slot) != 0
    return lax.cond(needed & has_anchor, recomputed(lambda: _reconcile(belief, size, slot)), lambda: belief)


def _reconcile(belief: _Belief, size: int, slot: Array) -> _Belief:
    """Apply to an anchor's shape what has been done to its Gaussian, and give all the rest the resulting moments."""
    mean, cov = belief.gaussian
    index = size + slot
    cross = entry(cov, index)
    shape, edges = Shape.unpack(entry(belief.shapes, slot))
    shape, log_mass, gradient, curvature = tilt(shape, entry(mean, index), at_least(entry(cross, index), 0.0))
    tilted = Gaussian(mean + cross * gradient, cov + jnp.outer(cross, cross) * curvature)
    new_cross = cross + entry(cross, index) * cross * curvature
    gaussian = _standardised_at(tilted, index, new_cross, entry(new_cross, index))
    return _Belief(gaussian, with_entry(belief.shapes, slot, shape.pack(edges)), belief.log_likelihood + log_mass)


def _anchored(belief: Gaussian, index: Array, functional: Array) -> Gaussian:
    """With `functional · x` as the anchor at this index."""
    cross, variance, uncertain = project(belief, functional)
    return _standardised_at(belief, index, cross, jnp.where(uncertain, variance, 0.0))


def _standardised_at(belief: Gaussian, index: Array, cross: Array, variance: Array) -> Gaussian:
    """With one coordinate replaced by a quantity of these covariances, standardised; by zero, if that is known."""
    uncertain = variance > epsilon() ** _KNOWN_ANCHOR_POWER
    scale = jnp.where(uncertain, safe_divide(1.0, safe_sqrt(variance)), 0.0)
    replaced = jnp.arange(len(cross)) == index
    column = jnp.where(replaced, uncertain, cross * scale)
    cov = jnp.where(replaced, column[:, None], jnp.where(replaced[:, None], column, belief.cov))
    return Gaussian(jnp.where(replaced, 0.0, belief.mean), cov)


def _cut(belief: _Belief, size: int, slot: Array, reading: _Reading) -> _Belief:
    """Take in a censored reading y. The new mean and covariance are exact, given the mixture."""
    gaussian = belief.gaussian
    functional = reading.functional
    cross, variance, uncertain = project(gaussian, functional)

    def cut() -> _Belief:
        # `rest` is the covariance with the part of the anchor that y leaves unexplained.
        shape, edges = Shape.unpack(entry(belief.shapes, slot))
        sd = jnp.sqrt(variance)
        centre = (functional * gaussian.mean).sum() + reading.offset
        cross_y = cross / sd
        cross_anchor = entry(gaussian.cov, size + slot)
        rho = entry(cross_y, size + slot)
        rest = cross_anchor - rho * cross_y
        truncated = truncate(shape, rho, centre, sd, reading.lower, reading.upper)
        y_mean, y_variance = truncated.y.moments()
        rest_mean, rest_variance = truncated.rest.moments()
        mixed = truncated.mixed + (truncated.y.means - y_mean) * (truncated.rest.means - rest_mean)
        mean, cov = condition(gaussian, functional, cross_y / sd, cross, sd * y_mean, variance * y_variance)
        cov += symmetric(jnp.outer(rest, rest_variance * rest + 2 * (truncated.y.weights * mixed).sum() * cross_y))

        # `lost` is the share of the belief that the reading cuts off at a sharp edge.
        width = truncated.upper - truncated.lower
        noise_share = (cross * functional)[size:].sum() / variance
        lost = at_least(-jnp.expm1(truncated.log_mass), 0.0) * ramp(width, *_EDGE_WIDTHS)
        lost *= ramp(safe_divide(width**2, width**2 + jnp.abs(noise_share)), *_EDGE_SHARES)
        anchor = _direction(gaussian.leading(size), cross_anchor[:size], functional[:size], lost, shape)
        packed = recut(shape, edges, truncated, (anchor * cross_y[:size]).sum(), (anchor * rest[:size]).sum(), lost)
        posterior = Gaussian(mean + rest * rest_mean, cov)
        posterior = _anchored(posterior, size + slot, jnp.pad(anchor, (0, len(mean) - size)))
        return _Belief(posterior, with_entry(belief.shapes, slot, packed), belief.log_likelihood + truncated.log_mass)

    known = belief._replace(log_likelihood=belief.log_likelihood + log_certainty(gaussian, *reading))
    return lax.cond(uncertain, recomputed(cut), lambda: known)


def _direction(state: Gaussian, cross: Array, functional: Array, lost: Array, shape: Shape) -> Array:
    """The new anchor, with variance 1. It turns from the old one towards the output, as far as was `lost`.

    `cross` is the old one's covariance with the state.
    """
    old = regression(cross[:, None], state.cov)[0]
    cross_output, variance, _ = project(state, functional)
    scale = safe_divide(1.0, safe_sqrt(variance))
    skewness, kurtosis = shape.cumulants()
    skew = safe_sqrt(skewness**2 + 0.25 * kurtosis**2 + epsilon())
    side = jnp.tanh(_SIGN_SHARPNESS * scale * (old * cross_output).sum())
    towards_output = (lost + epsilon() ** 0.5) * scale * functional
    towards_old = _INERTIA * skew * side * (old * cross).sum() * old
    anchor = towards_output + towards_old
    return anchor * safe_divide(1.0, safe_sqrt(project(state, anchor)[1]))
