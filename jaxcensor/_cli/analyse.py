"""The steps of every analysing command: read the data, compute, draw, write the files, and print a summary."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._data.data import Data
from .._plots import detached
from .._readers import Explanation
from .._report import page, pictures, summary
from .._report.diagnostics import diagnose
from .._report.files import csv_bytes
from .._report.findings import Findings
from .._results.doubts import summarised
from .._results.results import Result, describe_failures
from .._study import Study, load_study, read_data, with_treatment
from .._study.report_table import with_clock
from .._validation.errors import InputError, SolverError
from .._verbs.filter import filter
from . import terminal
from .comparison import add_comparison
from .discover import run_discover
from .estimate import run_filter, run_forecast, run_smooth
from .failures import ExitStatus, collected_warnings, in_study_terms
from .fit import run_fit
from .folder import check_folder, publish
from .resume import Continuation
from .runtime import cluster, configure
from .sample import run_sample

# How many subjects are described in words. The report's table flags them all.
_MAX_FAILURES = 100
_MAX_DOUBTS = 10

# What a command computes, from a study, its data and the keywords of `filter`.
Verb = Callable[[Study, Data, dict[str, Any]], Findings]


def analyse(
    command: str,
    command_line: str,
    study_path: Path,
    data_path: Path,
    out: Path,
    scheduler: str | None = None,
    save_state: Path | None = None,
    resume: Path | None = None,
    compare: bool = False,
) -> None:
    """Run the verb called `command`. `command_line` is what was typed, for the report."""
    online = save_state is not None or resume is not None
    if online and scheduler is not None:
        raise InputError("--save-state and --resume run on this machine, so they cannot be used with --scheduler.")
    if online and compare:
        raise InputError("--compare needs all the readings at once, so it cannot be used with a saved state.")
    check_folder(out)
    configure()

    with collected_warnings() as warned, detached():
        study = load_study(study_path)
        continuation = None
        if online:
            continuation = Continuation(study, data_path, resume, save_state)
            study = continuation.study
            data, explanation = continuation.read_data()
            verb = continuation.run
        else:
            data, explanation = read_data(study, data_path)
            data = with_treatment(data, study.treatment)
            verb = _verb(command, out)
        study = dataclasses.replace(study, labels=with_clock(study.labels, explanation))
        with cluster(scheduler, study.source) as cluster_keywords:
            keywords = study.keywords | cluster_keywords
            findings = verb(study, data, keywords)
            failures = _failures(findings)
            filtered = findings.filtered
            if filtered is None:
                filtered = filter(study.system, data, **keywords, covariance=False, throw=False)
            if compare:
                add_comparison(
                    findings,
                    lambda rule: verb(study, data, keywords | {"censoring": rule}),
                    study.level,
                    study.labels,
                )
        findings.notes += _doubts(findings.result, findings.filter_is_only_shown)
        if command not in ("fit", "discover"):
            findings.notes += study.doubts
    findings.notes = [in_study_terms(note) for note in (*failures, *explanation.warnings, *findings.notes, *warned)]

    with collected_warnings(), detached():
        residuals, residual_notes = diagnose(filtered, study.labels)
        findings.notes += residual_notes
        _add_summary(findings, command, explanation, study)
        images = pictures.draw(findings, filtered, study.level, study.labels)
        report = page.render(command, command_line, study, data_path, explanation, findings, residuals, images)
        files = _estimate_files(findings, study.level) | findings.files | images | {"report.html": report}
    findings.notes += publish(out, files, [study_path, data_path])
    if continuation is not None:
        continuation.save()

    _print_findings(findings)
    saved = "" if save_state is None else f", and the state in {save_state}"
    terminal.say(f"\nWrote {', '.join(files)} in {out}{saved}")
    if failures:
        ok = findings.result.ok
        terminal.error(f"{np.sum(~ok)} of {len(ok)} subjects failed. The results of the others were written.")
        raise SystemExit(ExitStatus.SOME_SUBJECTS_FAILED)


def _verb(command: str, out: Path) -> Verb:
    verbs: dict[str, Verb] = {
        "filter": run_filter,
        "smooth": run_smooth,
        "forecast": run_forecast,
        "sample": run_sample,
        "fit": functools.partial(run_fit, out=out),
        "discover": functools.partial(run_discover, out=out),
    }
    return verbs[command]


def _failures(findings: Findings) -> list[str]:
    """A line for each subject that failed, unless all did."""
    result = findings.result
    if np.all(result.ok):
        return []
    if result.subjects is None:
        raise SolverError(result.error)
    if not np.any(result.ok):
        raise SolverError(f"Every subject failed. {describe_failures(result.data, result._failure, 1)}")
    return (describe_failures(result.data, result._failure, _MAX_FAILURES) or "").splitlines()


def _doubts(result: Result, is_only_shown: bool) -> list[str]:
    """A line for each subject's first row in doubt."""
    lines = [] if result._doubts is None else result._doubts.first().lines(result.subjects)
    consequence = "Estimates may be wrong there and after."
    if is_only_shown:
        consequence = "Its filtered curve may be wrong there and after; the fitted values do not rest on it."
    return summarised([f"{line} {consequence}" for line in lines], _MAX_DOUBTS).splitlines()


def _add_summary(findings: Findings, command: str, explanation: Explanation, study: Study) -> None:
    """Add the sentences and the table of parameters that every command shows."""
    result = findings.result
    if result.subjects is None and not findings.sentences:
        findings.sentences = summary.describe_outputs(result, study.level, study.labels)
    findings.sentences = summary.describe_readings(explanation, study.labels) + findings.sentences
    if command not in ("fit", "discover"):  # which have their own tables of estimates
        parameters = summary.parameters_table(result, study.level, study.labels, study.system.covariates)
        if parameters is not None:
            findings.tables.append(parameters)


def _estimate_files(findings: Findings, level: float) -> dict[str, bytes]:
    files = {"estimates.csv": csv_bytes(findings.result.to_frame(level))}
    at_rows = findings.result if findings.at_rows is None else findings.at_rows
    if at_rows._at_data_rows:
        censored = at_rows.censored(level)
        if len(censored):
            files["censored.csv"] = csv_bytes(censored)
    return files


def _print_findings(findings: Findings) -> None:
    terminal.say("\n".join(findings.answers + findings.sentences))
    for table in findings.answer_tables + findings.tables:
        terminal.table(table)
    if findings.comparison is not None:
        terminal.table(findings.comparison)
    terminal.warn(findings.notes)
