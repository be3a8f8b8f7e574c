"""The study files kept in the project run on the real files as they stand."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcensor as jc
from benchmarks.platcov import PLATCOV_PUBLISHED, platcov_errors
from benchmarks.populations import phenobarbital
from jaxcensor._study import load_study, read_data
from tests.commands import table_rows
from tests.runtime.test_compilation import compilations

STUDIES = Path(__file__).parents[2] / "studies"


def test_all_of_actg315_shares_one_compilation(run, shared, caplog):
    with compilations(caplog) as compiled:
        run("filter", STUDIES / "actg315.toml", shared / "data" / "actg315.csv", "--out", "out")
    assert sum("_program" in message for message in compiled) <= 1
    load = pd.read_csv("out/estimates.csv").query("name == 'rna'")
    assert (load["subject"].nunique(), len(load), len(pd.read_csv("out/censored.csv"))) == (46, 361, 40)
    assert np.isfinite(load[["lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize(
    ("name", "file", "verb", "subjects", "doses"),
    [
        ("nz_wastewater", "nz_wastewater", jc.smooth, 135, 0),
        ("pheno", "pheno_sd", jc.filter, 59, 589),
        ("warfarin", "warfarin", jc.filter, 32, 32),
    ],
)
def test_every_subject_is_finite_and_near_its_readings(shared, name, file, verb, subjects, doses):
    study = load_study(STUDIES / f"{name}.toml")
    data, explanation = read_data(study, shared / "data" / f"{file}.csv")
    assert (len(data), sum(explanation.doses.values()), explanation.warnings) == (subjects, doses, ())
    result = verb(study.system, data, **study.keywords)
    assert result.ok.all() and np.isfinite(result.to_frame()[["median", "lower", "upper"]]).all(axis=None)
    ((output, estimate),) = result.outputs.items()
    lower, upper = data.intervals(output)
    measured = (lower == upper) & (lower > 0)
    assert np.median(np.abs(np.log(estimate.median[measured] / lower[measured]))) < 0.6


def test_phenobarbital_matches_its_exact_fit_from_its_study_file(run, shared, monkeypatch):
    monkeypatch.setattr("jaxcensor._population.cohort._REPLICATES", 20)
    assert "(sampled)" in run("fit", STUDIES / "pheno.toml", shared / "data" / "pheno_sd.csv", "--out", "out").out
    table = pd.read_csv("out/fit.csv", index_col="name")
    exact = phenobarbital(shared).exact
    for name, (value, error) in exact.items():
        estimate, se, scale = table.loc[name, ["estimate", "se", "scale"]]
        assert abs(getattr(jc, scale)().forward(estimate) - value) < 0.15 * error and abs(se / error - 1) < 0.15
    effect = load_study(Path("out/fitted.toml")).system.covariates["volume"]["apgar"]
    assert (effect.coefficient, effect.below) == (pytest.approx(table.loc["covariates.volume.apgar", "estimate"]), 5)
    assert len(pd.read_csv("out/individuals.csv")) == 2 * 59
    page = Path("out/report.html").read_text("utf-8")
    assert all(words in page for words in ("predictive check", "population predictions", "A trend suggests"))
    assert page.index("Population estimates") < page.index("Apgar score: under 5, on volume") < page.index("<img")

    rows = table_rows(page, "Population estimates")
    assert float(rows["clearance (L/h/kg)"][1][:-1]) == pytest.approx(100 * table["se"]["clearance"], rel=0.03)
    omega, se = table.loc["track.volume.sd", ["estimate", "se"]]
    estimate, rse, _, shrinkage = rows["volume, sd of ln"]
    assert estimate == f"{omega:.3g} (CV {stats.variation(stats.lognorm.ppf(np.arange(1, 1e5) / 1e5, omega)):.0%})"
    assert float(rse[:-1]) == pytest.approx(100 * np.log(10) * se, abs=0.51)
    volumes = pd.read_csv("out/individuals.csv").query("name == 'volume'")
    assert shrinkage == f"{1 - volumes['eta'].std(ddof=0) / omega:.0%}"
    by_subject = table_rows(page, "<h2>Subjects")
    assert [float(row[-1]) for row in by_subject.values()] == pytest.approx(volumes["median"].tolist(), rel=1e-3)


def test_platcov_states_each_drugs_effect_from_its_file_as_it_stands(run, shared, optimised):
    run("fit", STUDIES / "platcov.toml", shared / "data" / "platcov.csv", "--out", "out")
    assert max(platcov_errors(pd.read_csv("out/fit.csv", index_col="name")).values()) < 0.1
    page = Path("out/report.html").read_text("utf-8")
    for drug, published in PLATCOV_PUBLISHED.items():
        stated = re.search(
            rf"{re.escape(drug)} rather than .*? by (\S+)% \(95% confidence interval (\S+)% to (\S+)%", page
        )
        assert np.log1p(np.array(stated.groups(), float) / 100) == pytest.approx(
            np.log1p(np.array(published) / 100), abs=0.04
        )
    assert "The grey line is no effect" in page
