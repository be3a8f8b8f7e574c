"""What `discover` computes."""

from pathlib import Path
from typing import Any

from .._data.data import Data
from .._plots import plot_coefficients
from .._report.files import csv_bytes
from .._report.findings import Findings
from .._report.text_tables import TextTable
from .._runtime.learnt_priors import for_data
from .._study import Study
from .._validation.errors import InputError, counted
from .._verbs.discover import discover
from .fit import filter_with_fitted, without_second_pass


def run_discover(study: Study, data: Data, keywords: dict[str, Any], out: Path) -> Findings:
    if study.name != "sparse":
        raise InputError(
            f'discover needs a study whose [model] has name = "sparse", not {study.name}. '
            "`jaxcensor example sparse DIR` writes one."
        )
    discovery = discover(study.system, data, **study.discover, **without_second_pass(keywords))
    findings = filter_with_fitted(study, for_data(discovery.system, data), data, keywords, out)
    equations = discovery.equations()
    rows = [[line] for line in equations.splitlines()]
    terms = sum(map(len, discovery.terms.values()))
    findings.sentences.append(f"The equations that were found have {counted(terms, 'term')}.")
    findings.answer_tables.append(TextTable("Equations", ["coefficient ± sd, given that these are the terms"], rows))
    findings.files["equations.txt"] = f"{equations}\n".encode()
    findings.files["terms.csv"] = csv_bytes(discovery.to_frame(study.level))
    findings.figures["coefficients.png"] = lambda: plot_coefficients(discovery, study.level)
    return findings
