"""What was found, in sentences and in the few numbers that a reader came for."""

from collections.abc import Container

import numpy as np

from .._model.labels import Labels, with_unit
from .._plots.quantities import Quantity, constants, scalar_outputs
from .._readers import Counts, Explanation
from .._results.results import Result
from .._validation.errors import counted
from .text_tables import Figures, TextTable, percent, range_text, rounded, show

_UNINFORMED_SD_RATIO = 0.9  # of the posterior's sd to the prior's; above it, the data are said to add hardly anything
_MAX_SENTENCES = 4  # one for each output, so that the summary stays short
_MEDIAN_AND_QUARTILES = (0.5, 0.25, 0.75)


def interval_text(median: float, lower: float, upper: float) -> str:
    return "–" if np.isnan(median) else f"{rounded(median)} ({range_text(lower, upper)})"


def credible_text(lower: float, upper: float, level: float) -> str:
    return f"{percent(level)} credible interval {range_text(lower, upper)}"


def describe_readings(explanation: Explanation, labels: Labels) -> list[str]:
    """For each output, how many readings there are, and how many of them are censored."""
    subjects = "" if explanation.subjects is None else f" from {counted(explanation.subjects, 'subject')}"
    lines = []
    for name, counts in list(explanation.outputs.items())[:_MAX_SENTENCES]:
        total = counts.measured + counts.below + counts.above + counts.between
        readings = "is 1 reading" if total == 1 else f"are {total:,} readings"
        censoring = _describe_censoring(counts, labels.unit(name))
        lines.append(f"There {readings} of {labels.label(name)}{subjects}, with {censoring}.")
    return lines


def _describe_censoring(counts: Counts, unit: str) -> str:
    parts = []
    if counts.below:
        parts.append(f"{counts.below:,} under {_describe_limits(counts.below_limits, unit)}")
    if counts.above:
        parts.append(f"{counts.above:,} over {_describe_limits(counts.above_limits, unit)}")
    if counts.between:
        parts.append(f"{counts.between} between limits")
    return " and ".join(parts) or "none censored"


def _describe_limits(limits: tuple[float, ...], unit: str) -> str:
    return f"the limit of {with_unit(show(limits[0]), unit)}" if len(limits) == 1 else "a limit"


def describe_outputs(result: Result, level: float, labels: Labels) -> list[str]:
    """Where one series stands at its last time, and which side of its last limit."""
    lines = []
    for quantity in scalar_outputs(result)[:_MAX_SENTENCES]:
        final = quantity.final(result)
        lower, upper = final.interval(level)
        median = labels.amount(quantity.name, rounded(final.median))
        line = f"At {_last_moment(result, labels)}, {labels.label(quantity.element)} is about {median}"
        line += f" ({credible_text(lower, upper, level)})."
        limit = _last_lower_limit(quantity, result)
        if limit is not None:
            probability = probability_text(final.probability(below=limit))
            line += f" The chance that it is under {labels.amount(quantity.name, show(limit))} is {probability}."
        lines.append(line)
    return lines


def _last_moment(result: Result, labels: Labels) -> str:
    return labels.moment(f"{result.times[-1]:g}")


def _last_lower_limit(output: Quantity, result: Result) -> float | None:
    """The limit of the last reading that was under one."""
    readings = output.readings(result)
    if not readings:
        return None
    lower, upper = readings
    limits = upper[np.isinf(lower) & np.isfinite(upper)]
    return limits[-1] if len(limits) else None


def probability_text(probability: float) -> str:
    """A whole percentage, which never claims certainty."""
    if np.isnan(probability):
        return "–"
    if probability < 0.01:
        return "under 1%"
    if probability > 0.99:
        return "over 99%"
    return f"{probability:.0%}"


def _is_one_subject(result: Result) -> bool:
    return result.subjects is None or len(result.subjects) == 1


def _median_and_range(quantity: Quantity, result: Result, level: float) -> tuple[float, ...]:
    """A series' median and credible interval; or the median and the quartiles of a cohort's medians."""
    final = quantity.final(result)
    if _is_one_subject(result):
        return tuple(float(np.squeeze(value)) for value in (final.median, *final.interval(level)))
    return tuple(map(float, np.nanquantile(final.median, _MEDIAN_AND_QUARTILES)))


def estimate_text(quantity: Quantity, result: Result, level: float) -> str:
    return interval_text(*_median_and_range(quantity, result, level))


def parameters_table(result: Result, level: float, labels: Labels, adjusted: Container[str]) -> TextTable | None:
    """The constant parameters, beside their priors. Those that are `adjusted` have covariates."""
    rows = []
    for parameter in constants(result):
        prior = parameter.prior(result)
        prior_text = "–" if prior is None else interval_text(prior.median, *prior.interval(level))
        median, lower, upper = _median_and_range(parameter, result, level)
        figures = (rounded(median), range_text(lower, upper), prior_text, _narrowing(parameter, result))
        name = labels.heading(parameter.element) + (", before covariates" if parameter.name in adjusted else "")
        rows.append([name, *map(Figures, figures)])
    if not rows:
        return None
    if _is_one_subject(result):
        interval = f"{percent(level)} credible interval"
        caption = f"The prior is given as its median and {percent(level)} interval."
    else:
        interval = "quartiles"
        caption = "Across the subjects' own medians; the quartiles are no interval."
    caption += " 'Narrowed' compares the posterior's sd with the prior's."
    return TextTable("Parameters", ["parameter", "median", interval, "prior", "narrowed"], rows, caption)


def _narrowing(parameter: Quantity, result: Result) -> str:
    """How much smaller the posterior's sd is than the prior's."""
    prior = parameter.prior(result)
    if prior is None or not prior.sd > 0:
        return "–"
    ratio = np.nanmedian(parameter.final(result).sd) / prior.sd
    if np.isnan(ratio):
        return "–"
    return "hardly" if ratio > _UNINFORMED_SD_RATIO else f"by {1 - ratio:.0%}"


def headline(result: Result, level: float, labels: Labels) -> dict[str, str]:
    """The parameters, and for one series the outputs at its last time."""
    estimates = {}
    if result.subjects is None:
        for output in scalar_outputs(result)[:_MAX_SENTENCES]:
            name = f"{labels.heading(output.element)} at {_last_moment(result, labels)}"
            estimates[name] = estimate_text(output, result, level)
    for parameter in constants(result):
        estimates[labels.heading(parameter.element)] = estimate_text(parameter, result, level)
    return estimates
