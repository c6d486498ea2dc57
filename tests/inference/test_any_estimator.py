"""The bootstrap, tests and comparisons serve every estimator that can refit."""

import json

import drawn
import numpy as np
import pandas as pd
import pytest

import jaxcov
from jaxcov.cli import main
from jaxcov.inference.resampling import draw_counts
from jaxcov.models import Permanent, Transitory
from jaxcov.runtime.precision import in_float64

pytestmark = pytest.mark.expects("far_from_normal")

FRAME = drawn.wages(gaps=0.1).assign(home=lambda f: f.id // 2, wt=lambda f: 1 + f.id % 3)
PLAIN = Permanent() + Transitory()
WALD = {"intervals": "wald"}


def wage_panel(frame=FRAME, **options):
    return drawn.panel(frame, "w", **options)


@pytest.fixture(scope="module")
def likelihood():
    return jaxcov.fit(PLAIN, wage_panel(), method=jaxcov.MaximumLikelihood(device="cpu"), **WALD)


def test_a_replicate_of_a_likelihood_is_the_fit_to_its_copies():
    def fit(frame):
        panel = wage_panel(frame, cluster="home", person_weight="wt").residualize("x")
        return jaxcov.fit(PLAIN, panel, method="ml", se=None)

    draws = fit(FRAME).bootstrap(2, seed=3).draws
    counts = np.asarray(in_float64(draw_counts)(np.array(3), np.array(1), 200), int)
    copies = FRAME.loc[FRAME.index.repeat(counts[FRAME.home])]
    copies = copies.assign(id=100 * copies.id + copies.groupby(level=0).cumcount())
    np.testing.assert_allclose(draws.loc[1], fit(copies).params, rtol=1e-5)


def test_a_likelihoods_bootstrap_resumes_and_is_saved(likelihood, tmp_path):
    whole = likelihood.bootstrap(12)
    likelihood.bootstrap(5, checkpoint=tmp_path / "held", chunk_size=3)
    pd.testing.assert_frame_equal(
        likelihood.bootstrap(12, checkpoint=tmp_path / "held").draws, whole.draws
    )
    with pytest.raises(jaxcov.JaxcovError, match="other inputs"):
        jaxcov.fit(PLAIN, wage_panel(), **WALD).bootstrap(5, checkpoint=tmp_path / "held")
    whole.save(tmp_path / "result.json")
    loaded = jaxcov.load_result(tmp_path / "result.json")
    pd.testing.assert_frame_equal(loaded.draws, whole.draws)
    assert loaded.aic == likelihood.aic


def test_two_methods_are_compared_by_the_spread_that_their_replicates_show(likelihood):
    """One seed draws the same people for both, so the gaps between replicates are independent
    evidence of the joint covariance."""
    distance = jaxcov.fit(PLAIN, wage_panel().moments(max_lag=1), se="sandwich", **WALD)
    resampled = likelihood.bootstrap(200)
    np.testing.assert_allclose(resampled.std_errors, likelihood.std_errors, rtol=0.15)
    gaps = distance.bootstrap(200).draws - resampled.draws
    gap = distance.params - likelihood.params
    expected = gap @ np.linalg.solve(gaps.cov(), gap)
    test = jaxcov.compare({"md": distance, "ml": likelihood})
    assert test.statistic == pytest.approx(expected, rel=0.25)
    assert distance.compare(likelihood) == test


@pytest.mark.parametrize(
    ("ask", "needs"),
    [
        (lambda result: result.distance_test("var_alpha = 0.1"), "simulated moments"),
        (lambda result: result.sensitivity(), "minimum distance"),
        (lambda result: result.priors, "a posterior"),
        (lambda result: result.diagnostics(), "a posterior"),
    ],
)
def test_what_a_method_cannot_give_is_refused_by_one_rule(likelihood, ask, needs):
    assert type(likelihood) is jaxcov.Result
    with pytest.raises(jaxcov.JaxcovError, match=f"needs .*{needs}.*This result is: Gaussian"):
        ask(likelihood)


def test_a_likelihood_has_no_blocks_and_goes_to_the_device_that_is_named(likelihood):
    with pytest.raises(jaxcov.JaxcovError, match="blocks"):
        likelihood.bootstrap(20, blocks=16)
    with pytest.raises(jaxcov.JaxcovError, match="There is no device 'card'"):
        jaxcov.fit(PLAIN, wage_panel(), method="ml", device="card")


def test_a_methods_options_may_stand_within_it_or_beside_it():
    panel = wage_panel()
    within = jaxcov.fit(PLAIN, panel, method=jaxcov.MinimumDistance(weights="counts"), se=None)
    assert within.params.equals(jaxcov.fit(PLAIN, panel, weights="counts", se=None).params)
    assert not within.params.equals(jaxcov.fit(PLAIN, panel, se=None).params)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"draws": 50}, 'draws= does not apply to method="md".*method="nuts"'),
        ({"method": jaxcov.NUTS(), "mixture": 2}, 'use method="gibbs"'),
        ({"method": jaxcov.Gibbs(draws=50), "draws": 60}, "given twice"),
        ({"method": "gibs"}, "Did you mean 'gibbs'"),
        ({"method": "smm", "weights": "model-optimal"}, "closed form"),
    ],
)
def test_an_option_of_another_method_is_refused(options, cause):
    with pytest.raises(jaxcov.JaxcovError, match=cause):
        jaxcov.fit(PLAIN, wage_panel(), **options)


@pytest.mark.slow
@pytest.mark.longest
def test_simulated_changes_of_several_variables_give_what_their_closed_form_does():
    model = Transitory(on={"w": 1, "h": "effect"}) + Transitory(name="noise", on="h")
    moments = drawn.panel(FRAME, cluster="home").moments(differences=True)
    exact = jaxcov.fit(model, moments, weights="diagonal")
    start = 1.3 * exact.params
    start["noise.var_transitory"] = 1e-7  # which a search in logarithms alone would never leave
    simulated = jaxcov.fit(model, moments, method="smm", weights="diagonal", start=start)
    # With 50 simulated people for each real one, simulation adds a seventh of a standard error.
    margin = 0.5 * exact.std_errors
    assert ((simulated.params - exact.params).abs() < margin).all()
    assert (simulated.conf_int() - exact.conf_int()).abs().lt(margin, axis=0).all(axis=None)
    ours, theirs = (fit.bootstrap(100).draws for fit in (simulated, exact))
    assert (ours.corrwith(theirs) > 0.97).all()
    np.testing.assert_allclose(ours.std(), theirs.std(), rtol=0.1)
    assert simulated.compare(exact).p_value > 0.001

    null = f"effect = {exact.params['effect'] + 2 * exact.std_errors['effect']}"
    ours, theirs = (fit.distance_test(null, bootstrap=199) for fit in (simulated, exact))
    assert ours.statistic == pytest.approx(theirs.statistic, rel=0.4)
    assert ours.p_value == pytest.approx(theirs.p_value, abs=0.05)


@pytest.mark.slow
def test_the_facts_of_several_variables_tell_the_sign_of_an_effect(tmp_path):
    model = Permanent(on={"w": 1, "h": "effect"}) + Transitory(on="w")
    model += Transitory(name="noise", on="h")
    truth = {"var_alpha": 0.1, "effect": -0.6, "var_transitory": 0.05}
    truth["noise.var_transitory"] = 0.03
    panel = jaxcov.simulate(model, truth, people=800, periods=3, seed=2)
    targets = ["w:var", "h:var", "w:cov[1]", "h:within_20[1]", "w*h:cov[0]", "h*w:cov[1]"]
    method = jaxcov.SimulatedMoments(targets=targets, weights="optimal", simulated_people=8000)
    result = jaxcov.fit(model, panel, method=method)
    drawn.assert_recovers(result, truth)
    resampled = result.bootstrap(150)
    np.testing.assert_allclose(resampled.std_errors, result.std_errors, rtol=0.2)
    resampled.save(tmp_path / "result.json")
    assert str(jaxcov.load_result(tmp_path / "result.json")) == str(resampled)


@pytest.mark.slow
def test_the_command_bootstraps_simulated_changes(tmp_path, capsys):
    """The model misses 1981's variance by far, so simulation moves the estimate much."""
    command = "fit example:wagepan --model permanent-transitory --method smm --differences"
    flags = ["--bootstrap", "20", "--checkpoint", str(tmp_path), "--json"]
    assert main([*command.split(), *flags]) == 0
    printed = json.loads(capsys.readouterr().out)
    lower, upper = printed["intervals"]["var_walk"]
    assert lower < 0.0344 < upper  # the estimate from the closed form
    assert printed["bootstrap"]["failed"] == 0
