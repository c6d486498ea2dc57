"""Standard errors and intervals of simulated moments, against those of the closed form."""

import pickle

import drawn
import numpy as np
import pytest

import jaxcov
from jaxcov.api.result import fit_of
from jaxcov.inference.functions import Nulls
from jaxcov.inference.refitting import Resampling, approach
from jaxcov.models import Permanent, Transitory
from jaxcov.moments import panel_variance
from jaxcov.runtime.batch import Execution

PLAIN = Permanent() + Transitory()
# Six clusters, of which one has half of the people.
FRAME = drawn.wages(people=200, periods=3).assign(state=lambda f: (f.id // 20).clip(upper=5))


@pytest.mark.parametrize("weights", ["identity", "diagonal"])
def test_few_clusters_get_the_correction_of_minimum_distance(weights):
    """The model is linear, so the closed form's standard errors have no term for curvature."""
    moments = drawn.panel(FRAME, "w", cluster="state").moments()
    exact = jaxcov.fit(PLAIN, moments, weights=weights)
    options = {"method": "smm", "weights": weights, "start": exact.params}
    options["simulated_people"] = 100_000
    robust = jaxcov.fit(PLAIN, moments, **options)
    np.testing.assert_allclose(robust.std_errors, exact.std_errors, rtol=0.05)
    widths = [fit.conf_int(method="wald").diff(axis=1).upper for fit in (robust, exact)]
    np.testing.assert_allclose(*widths, rtol=0.05)

    with pytest.warns(jaxcov.JaxcovWarning, match='too small. Use se="robust"'):
        plain = jaxcov.fit(PLAIN, moments, se="sandwich", **options)
    assert (robust.std_errors > 1.05 * plain.std_errors).all()


def test_a_fit_to_facts_forms_their_covariance_once(monkeypatch):
    titles = []
    total = panel_variance.total

    def counted(people, work, title):
        titles.append(title)
        return total(people, work, title)

    monkeypatch.setattr(panel_variance, "total", counted)
    method = jaxcov.SimulatedMoments(targets=["var", "cov[1]", "cov[2]"], simulated_people=2000)
    start = {"var_alpha": 0.1, "var_transitory": 0.1}
    jaxcov.fit(PLAIN, drawn.panel(FRAME, "w"), method=method, start=start, se="sandwich")
    assert titles == ["Covariance of the moments"]


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.expects("weakly_identified", "not_converged")
def test_the_interval_of_a_poorly_determined_root_is_that_of_the_closed_form(wagepan):
    """One quadratic through the simulations would begin `rho`'s a standard error too high."""
    exact = jaxcov.fit("sty", wagepan)
    options = {"method": "smm", "start": exact.params, "simulated_people": 10_000}
    simulated = jaxcov.fit("sty", wagepan.moments(), seed=1, **options)
    misses = (simulated.conf_int() - exact.conf_int()).abs().div(exact.std_errors, axis=0)
    assert misses.loc["rho"].max() < 0.5
    assert misses.max(axis=None) < 1


@pytest.fixture(scope="module")
def hip_fits(wagepan):
    """The estimate is on the edge of admissibility, and the objective is a flat, bent valley."""
    exact = jaxcov.fit("hip", wagepan.moments())
    with pytest.warns(jaxcov.JaxcovWarning, match="say little about"):
        return exact, jaxcov.fit("hip", wagepan.moments(), method="smm")


@pytest.mark.slow
def test_far_from_the_estimate_the_score_tests_are_those_of_the_closed_form(hip_fits):
    """A simulation of 37 times the sample moves a statistic by about `37^-0.5`, or 0.16."""
    nulls = Nulls(None, np.array([[3], [3], [4], [4]]), np.array([[0.2], [1.4], [0.06], [0.11]]))
    exact, simulated = (
        [approach(fit_of(fit).findings.refitter, nulls.take([i])) for i in range(4)]
        for fit in hip_fits
    )
    for wanted, found in zip(exact, simulated, strict=True):
        np.testing.assert_allclose(found.x, wanted.x, atol=0.04)
        np.testing.assert_allclose(found.scores.gap, wanted.scores.gap, atol=0.4)
    intervals = hip_fits[1].conf_int()
    assert intervals.loc["rho"].tolist() == [-np.inf, np.inf]
    assert intervals["upper"]["var_shock"] == pytest.approx(0.138, abs=0.005)


@pytest.mark.slow
@pytest.mark.longest
def test_replicates_and_the_distance_test_are_those_of_the_closed_form(hip_fits):
    """One seed draws the same people for both. On a quadratic alone, the statistic would be 0."""
    exact, simulated = (fit_of(fit.bootstrap(30)).findings.draws.values for fit in hip_fits)
    misses = np.sqrt(np.mean((simulated - exact) ** 2, axis=0)) / exact.std(axis=0)
    assert misses.max() < 0.25
    exact, simulated = (fit.distance_test("rho = 0.5", bootstrap=19) for fit in hip_fits)
    assert simulated.statistic == pytest.approx(exact.statistic, rel=0.1)
    assert simulated.p_value == pytest.approx(exact.p_value, abs=0.051)


@pytest.mark.slow
def test_replicates_that_simulate_are_the_same_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    moments = drawn.panel(FRAME, "w").moments()
    start = {"var_alpha": 0.1, "var_transitory": 0.1}
    result = jaxcov.fit(PLAIN, moments, method="smm", start=start, simulated_people=2000)
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=1, processes=False, **local) as client:
        there = result.bootstrap(20, client=client)
    np.testing.assert_allclose(there.std_errors, result.bootstrap(20).std_errors)
    job = fit_of(result).findings.refitter.bootstrap_job(Resampling(20, 0, Execution()))
    assert pickle.loads(pickle.dumps(job.data)).solver.finisher.region.x.shape == (2,)


def test_refits_keep_to_the_limit_on_iterations():
    moments = drawn.panel(FRAME, "w", cluster="state").moments()
    start = jaxcov.fit(PLAIN, moments).params
    options = {"method": "smm", "start": start, "simulated_people": 100_000}
    refitter = fit_of(jaxcov.fit(PLAIN, moments, max_iterations=7, **options)).findings.refitter
    assert refitter.problem.solver.settings.max_iterations == 7
