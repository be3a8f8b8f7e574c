"""`Draws.under` against closed forms, and against sampling again."""

import pickle

import jax
import numpy as np
import pytest

import jaxcensor as jc
from benchmarks import one_compartment as drug
from tests.decay import Decay
from tests.runtime.test_compilation import compilations
from tests.systems import TIMES, VALUES, ou, ou_covariance


def closed_form(draws, time, doses):
    return drug.level(draws.parameters["clearance"][:, 0], draws.parameters["volume"][:, 0], time, doses)


def test_a_plan_replaces_the_last_for_the_same_individuals(patient):
    doses = [(30.0, 80.0), (41.5, 10.0)]
    replanned = patient.under(**drug.plan(50)).under(doses=[jc.Dose(*dose, "central") for dose in doses], times=[6, 50])
    for column, time in enumerate([6, 50]):
        np.testing.assert_allclose(replanned.outputs["conc"][:, column], closed_form(patient, time, doses), rtol=1e-4)
    np.testing.assert_allclose(replanned.peak("conc", start=30)[1], closed_form(patient, 30 + 1e-9, doses), rtol=1e-4)
    np.testing.assert_allclose(patient.under().outputs["conc"][:, 0], closed_form(patient, 72, []), atol=1e-5)
    np.testing.assert_array_equal(patient.under(**drug.plan(300)).outputs["conc"], patient.outputs["conc"])
    assert len(replanned.data.doses) == 3 and replanned.log_likelihood == patient.log_likelihood


def test_new_amounts_and_times_compile_nothing(patient, caplog):
    with compilations(caplog) as compiled:
        patient.under(**drug.plan(10))
        patient.under(doses=[jc.Dose(25 + day, 7, "central", 0.5) for day in range(6)], times=[1, 30, 40, 500])
    assert compiled == []


def test_each_subject_of_a_batch_is_planned_from_its_own_last_row(cohort):
    replanned = pickle.loads(pickle.dumps(cohort)).under(**drug.plan(100))
    for subject in cohort.subjects:
        expected = closed_form(cohort[subject], 72, drug.regimen(100))
        np.testing.assert_allclose(replanned[subject].outputs["conc"][:, 0], expected, rtol=1e-4)
    early = {"doses": [jc.Dose(15, 100, "central")], "times": [20]}
    assert cohort["slow"].under(**early).ok
    with pytest.raises(jc.InputError, match="before the last row of the data, at 24"):
        cohort.under(**early)
    with pytest.warns(UserWarning, match="no effect"):
        unchanged = cohort.under(doses=[jc.Dose(30, 100, "central")])
    np.testing.assert_allclose(unchanged.outputs["conc"], cohort.outputs["conc"], rtol=1e-9)


@pytest.fixture(scope="module")
def noisy():
    return jc.sample(ou(), jc.Data(TIMES, {"y": VALUES}), key=0, times=[2.5, 14], doses=[jc.Dose(13, 1, "x")])


def test_a_window_that_opens_late_sees_the_same_noisy_path(noisy):
    for middle in (2.5, 7.3, 13, 13.5):  # on a drawn time, between rows, on the dose, and after it
        parts = noisy.area("x", 0, middle) + noisy.area("x", middle, 14)
        np.testing.assert_allclose(parts, noisy.area("x", 0, 14), atol=1e-3)
    np.testing.assert_allclose(noisy.peak("x", start=14, stop=14)[1], noisy.states["x"][:, 1], atol=1e-9)


def test_every_plan_keeps_the_past_and_meets_the_same_noise(noisy, caplog):
    def end(time, amount):
        replanned = noisy.under(doses=[jc.Dose(time, amount, "x")], times=[2.5, 20])
        np.testing.assert_array_equal(replanned.states["x"][:, 0], noisy.states["x"][:, 0])
        return replanned.states["x"][:, 1] - amount * np.exp(-0.2 * (20 - time))

    undosed = end(13, 0)
    with compilations(caplog) as compiled:
        np.testing.assert_allclose(end(13, 5), undosed, atol=1e-4)
        # Other times cut the same Brownian path into other steps.
        assert np.std(end(16.3, 2) - undosed) < 0.1 * np.std(undosed)
    assert compiled == []
    np.testing.assert_allclose(
        noisy.under(doses=[jc.Dose(13, 0, "x")], times=[20]).area("x", 0, 12), noisy.area("x", 0, 12), atol=1e-3
    )


def test_new_times_have_the_joint_posterior_before_and_after_the_last_reading(noisy):
    times = np.array([0.3, 2.2, 2.5, 2.7, 2.8, 12.01, 13, 40])
    paths = noisy.under(doses=[jc.Dose(13, 0, "x")], times=times).states["x"]
    cov = ou_covariance(np.concatenate([times, TIMES]))
    gain = np.linalg.solve(cov[8:, 8:] + 0.09 * np.eye(12), cov[8:, :8]).T
    exact = cov[:8, :8] - gain @ cov[8:, :8]
    sd = np.sqrt(np.diag(exact))
    np.testing.assert_array_less(np.abs(paths.mean(0) - gain @ VALUES) / sd, 0.1)
    np.testing.assert_allclose(np.cov(paths.T) / np.outer(sd, sd), exact / np.outer(sd, sd), atol=0.12)
    steps = np.diff(np.eye(8), axis=0)
    np.testing.assert_allclose(np.diff(paths).var(0), np.diag(steps @ exact @ steps.T), rtol=0.15)


def test_inputs_are_planned_and_a_plan_that_blows_up_is_a_failure():
    priors = {"initial": {"x": jc.Prior(100, sd=0.5)}, "track": {"rate": jc.Prior(sd=0.2)}}
    system = jc.System(Decay(), **priors, observation_sd={"y": 0.1})
    data = jc.Data([0, 2], {"y": [90, 30]}, inputs={"feedback": 0})
    draws = jc.sample(system, data, key=0, draws=50, times=[2, 5], inputs={"feedback": 1e-3})
    start = draws.states["x"][:, 0]
    rate = draws.parameters["rate"][:, 0]
    for feedback, inputs in [(0, None), (2e-3, {"feedback": 2e-3})]:
        logistic = 1 / (feedback / rate + (1 / start - feedback / rate) * np.exp(3 * rate))
        np.testing.assert_allclose(draws.under(inputs=inputs).outputs["y"][:, 1], logistic, rtol=1e-4)
    with pytest.raises(jc.SolverError, match="Under the plan for 1: .*blows up"):
        draws.choose(lambda x: {"inputs": {"feedback": x}}, lambda d: d.outputs["y"][:, 1], among=[0, 1])


def test_an_occasion_that_a_plan_begins_has_fresh_deviations_which_all_plans_share():
    ready = drug.system()
    priors = {"initial": ready.initial, "track": ready.track, "observation_sd": ready.observation_sd}
    system = jc.System(ready.model, **priors, occasions=jc.Occasions("visit", sd={"clearance": 0.3}))
    data = jc.Data([12], {"conc": [1.5]}, inputs={"visit": 1}, doses=[jc.Dose(*drug.TEST_DOSE, "central")])
    draws = jc.sample(system, data, key=0, draws=1000, times=[12])
    one, two = (draws.under(inputs={"visit": jc.Steps([14, 30], [2, last])}, times=[14, 20, 40]) for last in (2, 3))
    np.testing.assert_allclose(one.outputs["conc"][:, 1], two.outputs["conc"][:, 1], rtol=1e-5)
    rate = np.log(one.outputs["conc"][:, 0] / one.outputs["conc"][:, 1]) / 6
    deviation = np.log(rate * draws.parameters["volume"][:, 0] / draws.parameters["clearance"][:, 0])
    assert deviation.std() == pytest.approx(0.3, rel=0.1) and abs(deviation.mean()) < 0.04


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda draws: draws.under(doses=[jc.Dose(20, 1, "central")]), "before the last row"),
        (lambda draws: draws.under(doses=[jc.Dose(30, 1, "gut")]), "Unknown state 'gut'"),
        (lambda draws: draws.under(inputs={"weight": 70}), "Unknown input"),
        (lambda draws: draws.under(times=[-1]), "before t0"),
        (lambda draws: draws.under(times=[]), "one or more times"),
        (lambda draws: jax.grad(lambda x: draws.under(**drug.plan(x)))(1.0), "cannot be traced"),
    ],
)
def test_bad_plans_are_refused(patient, call, message):
    with pytest.raises(jc.InputError, match=message):
        call(patient)
