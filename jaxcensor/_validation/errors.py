"""The package's exceptions, and the wording that they share."""

import difflib
import enum
import inspect
import os
import warnings
from collections.abc import Iterable
from pathlib import Path

_MIN_SIMILARITY = 0.5  # of a name that is suggested for a misspelt one
_MAX_LISTED = 30  # names in one message


class InputError(ValueError):
    """A model, system, data set, file or setting cannot be used. The message names the cause."""


class SolverError(RuntimeError):
    """A run failed part-way. The message names the subject, the time and what to change."""


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the caller's code rather than ours."""
    package = str(Path(__file__).parents[1]) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def unknown(kind: str, name: object, valid: Iterable[str], where: str = "") -> InputError:
    """The error for a name that is not among `valid`, with the nearest one."""
    valid = list(valid)
    message = f"Unknown {kind} {name!r}" + (f" in {where}." if where else ".")
    lowered = {option.lower(): option for option in valid}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=_MIN_SIMILARITY)
    if nearest:
        message += f" Did you mean {lowered[nearest[0]]!r}?"
    if not valid:
        return InputError(f"{message} There are none to choose from.")
    listed = ", ".join(valid[:_MAX_LISTED])
    if len(valid) > _MAX_LISTED:
        listed += ", ..."
    return InputError(f"{message} Choose from: {listed}.")


def check_names(kind: str, names: Iterable[str], valid: Iterable[str], where: str = "") -> None:
    """Refuse the first of `names` that is not among `valid`."""
    valid = list(valid)
    for name in names:
        if name not in valid:
            raise unknown(kind, name, valid, where)


class Failure(enum.IntEnum):
    """Why a run stopped. Compiled code carries these codes, since it cannot raise."""

    NONE = 0
    STIFF = 1  # the solver ran out of steps
    BLOW_UP = 2  # the step size fell to nothing
    NOT_FINITE = 3
    OUTPUT = 4  # an output was not finite on its scale
    IMPOSSIBLE = 5  # a reading had probability zero
    ORDER = 6  # traced times ran backwards
    DOSE = 7  # its timing made no sense, or its steady state was not found
    ZERO_PREDICTION = 8  # a reading was not 0, where the prediction and its proportional error both were
    OUT_OF_RANGE = 9  # a mean count or a chance was outside its range, or at an end that rules its reading out


def counted(count: int, noun: str) -> str:
    """As in "1 subject" and "1,200 subjects"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
