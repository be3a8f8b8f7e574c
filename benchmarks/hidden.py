"""Equation discovery when states are hidden. All the data are simulated."""

import warnings
from collections.abc import Iterator
from functools import partial

import equinox as eqx
import numpy as np

import jaxcensor as jc

from .equations import HIDDEN, INFLUENZA, KNOWN, PAPER, PAPER_OUTPUTS, Known, experiment, hidden_experiment, is_right
from .measure import in_child, seconds, table

SEEDS = range(10)
SIGNS = {state: {term: int(np.sign(value)) for term, value in row.items()} for state, row in INFLUENZA.items()}


def observed_lorenz() -> float:
    return seconds(partial(jc.discover, *experiment(KNOWN["Lorenz"], 0)))[0]


def small_system(name: str) -> list:
    """How many seeds give the true terms, and the seconds of the slowest, which may be the one that compiles."""
    warnings.simplefilter("ignore")  # that states are hidden
    case = HIDDEN[name]
    times, found = zip(*(seconds(partial(jc.discover, *hidden_experiment(case, seed))) for seed in SEEDS))
    truths = case.known.terms, *case.equivalents
    return [sum(any(is_right(one.terms, truth) for truth in truths) for one in found), max(times)]


def small_systems(unit: float) -> Iterator[tuple]:
    for name in HIDDEN:
        right, time = in_child("hidden", "small_system", name)[0]
        yield name, right, time / unit


def _log_likelihood(system: jc.System, data: jc.Data, terms: dict) -> float:
    values = np.array([terms[state].get(term, 0.0) for state, term in system.model.unknown], dtype=float)
    system = eqx.tree_at(lambda s: s.model.coefficients, system, values)
    return float(np.sum(jc.filter(system, data, throw=False).log_likelihood))


def influenza(unit: float) -> Iterator[tuple]:
    """From everything observed to the paper's four outputs, with noise at 0.2% of each sd."""
    starts = np.random.default_rng(0).uniform(0, [10, 5, 3, 5, 5, 5, 3, 5], (6, 8))
    several = Known(INFLUENZA, starts.tolist(), np.arange(100) / 50)
    everything, but_x1 = ({name: [name] for name in list(INFLUENZA)[first:]} for first in (0, 1))
    given = {"allowed": INFLUENZA, "signs": SIGNS}
    cases = [
        ("Four outputs, true terms and signs given", 0, PAPER, PAPER_OUTPUTS, given),
        *((f"The same, seed {seed}", seed, PAPER, PAPER_OUTPUTS, given) for seed in (1, 2)),
        ("Four outputs, true terms given, no signs", 0, PAPER, PAPER_OUTPUTS, {"allowed": INFLUENZA}),
        ("`x1` hidden, six experiments", 0, several, but_x1, {}),
        ("`x1` hidden, the paper's one experiment", 0, PAPER, but_x1, {}),
        ("All eight states, six experiments", 0, several, None, {}),
        ("All eight states, the paper's one experiment", 0, PAPER, everything, {}),
    ]
    for title, seed, known, observed, prior in cases:
        system, data = experiment(known, seed, 0.002, observed, **prior)
        if known is several and observed:  # the experiments start apart, so nobody's start is known
            initial = {name: jc.Prior(x.mean(), sd=2 * x.std()) for name, x in zip(INFLUENZA, starts.T)}
            system = eqx.tree_at(lambda s: s.initial, system, initial)
        time, found = seconds(partial(jc.discover, system, data, prune=not prior))
        frame = found.to_frame()
        truth = np.array([INFLUENZA[row.state].get(row.term, np.nan) for row in frame.itertuples()])
        covered = int(np.sum((frame["lower"] <= truth) & (truth <= frame["upper"])))
        gain = _log_likelihood(system, data, found.terms) - _log_likelihood(system, data, INFLUENZA)
        settled = not any("did not settle" in note for note in found.notes)
        yield (
            title,
            np.isfinite(truth).sum(),
            covered,
            np.isnan(truth).sum(),
            gain,
            "yes" if settled else "no",
            time / unit,
        )


def main() -> None:
    warnings.simplefilter("ignore")  # the table says which settled
    unit = in_child("hidden", "observed_lorenz")[0]
    print(f"Fully observed Lorenz takes {unit:.1f} s from cold, which is the unit of time.")
    table("Exactly the true terms, of 10 seeds", ["System", "Right", "Slowest"], small_systems(unit))
    header = ["Data", "True terms", "Covered", "False terms", "Log-likelihood over the truth's", "Settled", "Time"]
    table("Influenza: its 16 terms", header, influenza(unit))
