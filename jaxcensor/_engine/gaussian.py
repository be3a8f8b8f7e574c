"""A Gaussian belief: any Gaussian method, with any censoring rule."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.cpu import matmul
from .._base.errors import Failure, warn
from .._base.loop import select, while_loop
from .._base.tracing import is_affine
from .._description.problem import Inputs, Noise, Problem
from .._gaussian.belief import Affine, Gaussian, transform
from .._gaussian.censoring import Update, forget
from .._gaussian.linalg import covariance, diagonal, ratio, root
from .._gaussian.sites import confine, is_reading, no_sites
from .._methods.gaussian import GaussianMethod, tangent
from .._methods.interval import Interval
from .._methods.ode import Span
from . import refinement
from .refinement import Predict
from .tracker import Marginals, Outcome, Row, Settings, Summary


class Memory(NamedTuple):
    belief: Gaussian  # of the state, then the remembered readings
    sites: Array


class Guide(NamedTuple):
    """A belief about the state to linearise about, in place of the filter's own, if `used`."""

    used: Array
    belief: Gaussian


class RowRecord(NamedTuple):
    joint: Gaussian
    sites: Array
    kept: Array


def marginals(belief: Gaussian) -> Marginals:
    return Marginals(belief.mean, root(diagonal(belief.cov)))


class GaussianTracker:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        assert isinstance(settings.method, GaussianMethod)
        self.problem, self.settings, self.method, self.rule = problem, settings, settings.method, settings.censoring
        self.bounds = problem.bounds()

    def start(self, inputs: Inputs, key: Array, guide: Guide | None) -> Memory:
        mean, sd = self.problem.prior()
        if not self.method.uses_spread and self.problem.tracks_a_break():
            warn(
                "A tracked parameter sets one of the model's breaks. The EKF learns nothing from when a jump happens, "
                "so use UKF(), or estimate that parameter with fit."
            )
        belief = Gaussian(mean, covariance(sd, self.problem.system.initial_correlation))
        memory = Memory(belief.padded(self.rule.slots), no_sites(self.rule.slots))
        if self.problem.uses_start:
            memory = self.jump(memory, lambda z: self.problem.begin(z, inputs), guide)[0]
        return memory._replace(belief=self.confined(memory.belief, True))

    def advance(
        self, memory: Memory, interval: Interval, noise: Noise, step: Array, guide: Guide | None
    ) -> tuple[Memory, Span, Affine]:
        problem, noisy = self.problem, self.problem.noisy_size
        diffusion = covariance(noise.process, problem.system.process_correlation)[:noisy, :noisy]
        about = self._about(memory.belief, guide)
        affine, span = self.method.transition(interval, about, diffusion if problem.has_process_noise else None, step)
        return memory._replace(belief=transform(memory.belief, affine)), span, affine

    def jump(self, memory: Memory, function: Callable[[Array], Array], guide: Guide | None) -> tuple[Memory, Affine]:
        affine = self.method.linearise(function, self._about(memory.belief, guide), self.problem.states.size)
        return memory._replace(belief=transform(memory.belief, affine)), affine

    def centre(self, memory: Memory) -> Array:
        return memory.belief.mean[: self.problem.size]

    def idle(self, memory: Memory) -> tuple[Affine, Affine, RowRecord]:
        problem, outputs = self.problem, self.problem.outputs.size
        moving, noisy = problem.states.size, problem.noisy_size if problem.has_process_noise else 0
        same = Affine(
            jnp.zeros(problem.size), jnp.zeros(moving), jnp.eye(moving, problem.size), jnp.zeros((noisy, noisy))
        )
        sites, kept = jnp.concatenate([memory.sites, no_sites(outputs)]), jnp.arange(len(memory.belief.mean))
        return (
            same,
            same._replace(noise=jnp.zeros((moving, moving))),
            RowRecord(memory.belief.padded(outputs), sites, kept),
        )

    def update(self, memory: Memory, row: Row, noise: Noise, spacing: Array, guide: Guide | None) -> Outcome:
        problem, size = self.problem, self.problem.size
        prior, about = memory.belief.leading(size), self._about(memory.belief, guide)
        outputs = problem.observe(row.time, about.mean, row.inputs)
        factor, vanished = problem.noise_factor(row.time, about.mean, row.inputs, outputs), problem.vanished(outputs)
        sd = jnp.where(vanished, 0.0, noise.observation * factor)
        error = covariance(sd, problem.system.observation_correlation)
        # A prediction of exactly zero on a log scale is under every limit, and cannot explain a measurement.
        unexplained = (vanished & (row.lower > -jnp.inf)).any()
        row = row._replace(
            lower=jnp.where(vanished, -jnp.inf, row.lower), upper=jnp.where(vanished, jnp.inf, row.upper)
        )
        seen = is_reading(row.lower, row.upper)

        def predict(z: Array, skipped: Any = False) -> Array:
            return problem.on_scale(problem.observe(row.time, z, row.inputs), vanished | skipped)

        affine = is_affine(predict, about.mean)  # then there is nothing to refine

        def readings(about: Gaussian) -> Affine:
            count = len(seen)
            linear = tangent(predict, about.mean, count) if affine else self.method.linearise(predict, about, count)
            return linear._replace(noise=linear.noise + error)

        def attempt(about: Gaussian) -> tuple[Affine, Update]:
            linear = readings(about)
            return linear, self.rule.update(*memory, linear, row.lower, row.upper)

        if affine:
            linear, update = attempt(about)
            first = linear
        else:
            first, linear, update = self._iterate(attempt, memory, about, predict, row, guide)
            if (nodes := self.method.correction_nodes(size)) is not None:
                ends, correlation = self.rule.carried(row.lower, row.upper), problem.system.observation_correlation
                update = refinement.match_moments(update, linear, predict, sd, correlation, ends, nodes)
        if self.rule.corrects_reports:
            informed = self.rule.posterior(Update(*memory, jnp.zeros(())))[0].leading(size)
            predicted = marginals(readings(informed).image(informed))
        else:
            predicted = marginals(first.image(prior))
        if self.settings.adapt is not None:
            moments = _innovation_moments(prior, update.joint, linear)
            noise = self.settings.adapt.revise(noise, seen, ratio(moments[0], factor**2), *moments[1:], spacing)
        if self.settings.threshold:
            update = update._replace(joint=self._thresholded(update.joint))
        fresh = (noise.process > 0) & (row.elapsed > 0)
        bounded = update._replace(joint=self.confined(update.joint, fresh))
        # With no reading, the bounds shape the report but not the belief, so that extra rows change nothing.
        update = select(seen.any(), bounded, update) if self.bounds is not None else update
        posterior, settled, provisional = self.rule.posterior(bounded)
        summary = self.summary(self.clipped(posterior.leading(size)), row, _vanishing(predicted, vanished))
        belief, sites, kept = forget(update, self.rule.slots)
        failure = jnp.where(update.log_likelihood + provisional == -jnp.inf, Failure.IMPOSSIBLE, Failure.NONE)
        failure = jnp.where(unexplained | ~jnp.isfinite(predicted.mean + predicted.sd).all(), Failure.OUTPUT, failure)
        record = RowRecord(update.joint, update.sites, kept)
        return Outcome(
            Memory(belief, sites), summary, update.log_likelihood + settled, provisional, noise, failure, record
        )

    def _iterate(
        self, attempt: Any, memory: Memory, about: Gaussian, predict: Predict, row: Row, guide: Guide | None
    ) -> tuple[Affine, Affine, Update]:
        """Update, linearising again about each posterior. Returns the first and last linearisations, and the update.

        After the method's own iterations come damped ones, for as long as the update is astray.
        """
        seen, size, own = is_reading(row.lower, row.upper), self.problem.size, self.method.iterations

        def vanished(z: Array) -> Array:
            return self.problem.vanished(self.problem.observe(row.time, z, row.inputs))

        def iterate(count: Array, state: Any) -> tuple[Array, Any, Array]:
            about, first = state[:2]
            linear, update = attempt(about)
            posterior = self._about(update.joint, guide)
            urgency = refinement.astray(predict, vanished, linear, memory.belief.mean[:size], posterior.mean, row)
            share = jnp.where(count + 1 < own, 1.0, 0.5 * urgency * (not self.rule.corrects_reports))
            again = seen.any() & (share > 0) & (count + 1 < own + refinement.RESCUES)
            following = lax.cond(again, lambda: refinement.towards(predict, about, posterior, share), lambda: about)
            state = (following, select(count == 0, linear, first), linear, update)
            return jnp.where(again, count + 1, -1), state, jnp.array(True)

        blank = Affine(about.mean, jnp.zeros(len(seen)), jnp.zeros((len(seen), size)), jnp.zeros((len(seen),) * 2))
        record = self.idle(memory)[2]
        start = (about, blank, blank, Update(record.joint, record.sites, jnp.zeros(())))
        return while_loop(lambda count: count >= 0, iterate, jnp.int32(0), start)[1][1:]

    def summary(self, belief: Gaussian, row: Row, predicted: Marginals) -> Summary:
        """What to report for this belief about the state."""
        problem = self.problem
        vanished = problem.vanished(problem.observe(row.time, belief.mean, row.inputs))
        linear = self.method.linearise(
            lambda z: problem.on_scale(problem.observe(row.time, z, row.inputs), vanished), belief, len(vanished)
        )
        outputs = _vanishing(marginals(linear.image(belief)), vanished)
        return Summary(marginals(belief), belief.cov if self.settings.covariance else None, outputs, predicted)

    def confined(self, belief: Gaussian, fresh: Any) -> Gaussian:
        return belief if self.bounds is None else confine(belief, *self.bounds, fresh)

    def clipped(self, belief: Gaussian) -> Gaussian:
        return belief if self.bounds is None else belief._replace(mean=jnp.clip(belief.mean, *self.bounds))

    def _about(self, belief: Gaussian, guide: Guide | None) -> Gaussian:
        own = belief.leading(self.problem.size)
        return own if guide is None else select(guide.used, guide.belief, own)

    def _thresholded(self, joint: Gaussian) -> Gaussian:
        """Algorithm 1 of Steiger et al. The outputs do not involve the coefficients, so its loop ends in one turn."""
        index = jnp.arange(len(joint.mean))
        tracked = (index >= self.problem.states.size) & (index < self.problem.size)
        small = tracked & (joint.mean != 0) & (jnp.abs(joint.mean) < self.settings.threshold)
        return Gaussian(jnp.where(small, 0.0, joint.mean), jnp.where(small | small[:, None], 0.0, joint.cov))


def _vanishing(outputs: Marginals, vanished: Array) -> Marginals:
    return Marginals(jnp.where(vanished, -jnp.inf, outputs.mean), outputs.sd)


def _innovation_moments(prior: Gaussian, joint: Gaussian, linear: Affine) -> tuple[Array, Array, Array]:
    """The expected squared noise of each reading; and each state's squared correction and loss of variance."""
    (outputs, size), posterior = linear.slope.shape, joint.leading(len(prior.mean))
    residual = joint.trailing(outputs).mean - linear.at(posterior.mean)
    functionals = jnp.concatenate(
        [-linear.slope, jnp.zeros((outputs, len(joint.mean) - size - outputs)), jnp.eye(outputs)], 1
    )
    squared = residual**2 + (matmul(functionals, joint.cov) * functionals).sum(1)
    return squared, (posterior.mean - prior.mean) ** 2, diagonal(prior.cov) - diagonal(posterior.cov)
