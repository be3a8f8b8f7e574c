"""Failures in words."""

from .._base.errors import Failure

_OVERSHOOT = "If the last update threw a state far off, give that state bounds, a higher floor or a narrower prior."
_MESSAGES = {
    Failure.STIFF: (
        "The solver ran out of steps between times {begin:.12g} and {end:.12g}: the model is probably stiff there. "
        "Use an implicit solver, as in method=jc.EKF(solver=diffrax.Kvaerno5()), or raise the method's max_steps. "
        "In Python, sample and simulate take solver and max_steps themselves. " + _OVERSHOOT
    ),
    Failure.BLOW_UP: (
        "The solution blows up, or the dynamics are not finite, near time {reached:.6g}, between times {begin:.12g} "
        "and {end:.12g}. Check the equations, and that the priors and the readings are in the model's units. "
        + _OVERSHOOT
    ),
    Failure.NOT_FINITE: "The estimate is not finite at time {end:.12g}. Check the model's start, dose and noise there.",
    Failure.OUTPUT: (
        "At time {end:.12g} an output is not finite on its scale, as when a log scale meets a prediction of 0 or less. "
        "Check that any dose has been given. Put the states on log scales too, or give the output's scale a floor."
    ),
    Failure.IMPOSSIBLE: (
        "The reading at time {end:.12g} is impossible under the system, which leaves no uncertainty there that could "
        "explain it. Raise observation_sd or process_sd."
    ),
    Failure.DOSE: (
        "The dose near time {end:.12g} cannot be given. The model's lag and duration must not be negative, and a rate "
        "or duration that the dose asks for must be positive. At steady state, the states must settle, as they do not "
        "if elimination is saturated; and the model's lag and duration together may span four intervals at most."
    ),
    Failure.ORDER: "Time runs backwards, from {begin:.12g} to {end:.12g}. Rows must be in order, and not before t0.",
}


def describe_failure(code: float, begin: float, end: float, reached: float) -> str | None:
    """The message for a run that stopped with this code, in the interval from `begin` to `end`."""
    failure = Failure(int(code))
    return None if failure is Failure.NONE else _MESSAGES[failure].format(begin=begin, end=end, reached=reached)
