"""Ties that are any expression, with new parameters."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxcov
from jaxcov import JaxcovError, Parameter, models
from jaxcov.models import Permanent, Persistent, Polynomial, Transitory

pytestmark = pytest.mark.expects("far_from_normal", "inadmissible", "at_bound", "explosive")

HALF_LIFE = Parameter("half_life", start=2, lower=0.1)
QUICK = {"se": "sandwich", "intervals": "wald"}


@pytest.fixture(scope="module")
def panel():
    return jaxcov.read_panel("example:wagepan")


@pytest.fixture(scope="module")
def plain(panel):
    return jaxcov.fit("sty", panel)


def by_half_life(tie="0.5^(1 / half_life)"):
    return models.sty().restrict(parameters=[HALF_LIFE], tie={"rho": tie})


@pytest.fixture(scope="module")
def deep(panel):
    return jaxcov.fit(by_half_life(), panel)


def half_life(rho):
    return np.log(0.5) / np.log(rho)


def test_a_change_of_variables_moves_the_estimate_its_error_and_its_interval(plain, deep):
    rho = plain.params["rho"]
    assert "rho" not in deep.params
    assert deep.params["half_life"] == pytest.approx(half_life(rho), rel=1e-5)
    slope = -half_life(rho) / (rho * np.log(rho))
    assert deep.std_errors["half_life"] == pytest.approx(slope * plain.std_errors["rho"], rel=1e-3)
    # The first of the two score tests is the same however a parameter is written. It decides here.
    upper = plain.conf_int().loc["rho", "upper"]
    assert deep.conf_int().loc["half_life", "upper"] == pytest.approx(half_life(upper), rel=0.01)


def test_each_replicate_is_the_plain_one_in_other_terms(plain, deep):
    rho = plain.bootstrap(20, seed=1).draws["rho"]
    lives = deep.bootstrap(20, seed=1).draws["half_life"]
    np.testing.assert_allclose(lives, half_life(rho), rtol=1e-4)


def test_the_likelihood_has_the_same_maximum(panel):
    usual = jaxcov.fit("sty", panel, method="ml", **QUICK)
    other = jaxcov.fit(by_half_life(), panel, method="ml", **QUICK)
    assert other.log_likelihood == pytest.approx(usual.log_likelihood, abs=1e-5)
    assert other.params["half_life"] == pytest.approx(half_life(usual.params["rho"]), rel=1e-3)


def test_a_function_serves_as_the_text_does(panel, deep):
    model = by_half_life(lambda p: jnp.exp(jnp.log(0.5) / p["half_life"]))
    np.testing.assert_allclose(jaxcov.fit(model, panel, **QUICK).params, deep.params, rtol=1e-6)


def test_a_function_that_changes_after_the_fit_is_refused(panel):
    base = [0.5]
    result = jaxcov.fit(by_half_life(lambda p: base[0] ** (1 / p["half_life"])), panel, **QUICK)
    base[0] = 0.4
    with pytest.raises(JaxcovError, match="no longer computes"):
        result.decomposition()


def test_a_saved_result_keeps_its_ties(deep, tmp_path):
    deep.save(tmp_path / "result.json")
    loaded = jaxcov.load_result(tmp_path / "result.json")
    assert str(loaded.summary()) == str(deep.summary())
    panel = jaxcov.simulate(loaded, people=5, periods=3)
    assert panel.to_frame().equals(jaxcov.simulate(deep, people=5, periods=3).to_frame())


def test_a_chain_and_a_counterfactual_follow_the_tie(plain, deep):
    np.testing.assert_allclose(
        deep.markov_chain(3).check()["chain"], plain.markov_chain(3).check()["chain"], rtol=1e-4
    )
    ours = deep.decomposition(hold={"half_life": 1})
    theirs = plain.decomposition(hold={"rho": 0.5})
    np.testing.assert_allclose(ours["persistent"], theirs["persistent"], rtol=1e-4)


def test_a_variance_that_an_expression_would_make_negative_is_held_at_zero():
    """SciPy minimises the same distance, with the constraint as a plain bound."""
    truth = {"var_alpha": 0.1, "rho": 0.7, "var_shock": 0.05, "var_transitory": 0.0}
    moments = jaxcov.simulate("sty", truth, people=400, periods=6, seed=3).moments()
    assert jaxcov.fit("sty", moments, unconstrained=True, **QUICK).params["var_transitory"] < 0
    model = models.sty().restrict(
        parameters=[Parameter("a", start=0.1)], tie={"var_transitory": "exp(a) - 1"}
    )
    result = jaxcov.fit(model, moments)

    s, t = moments.to_frame()[["s", "t"]].to_numpy().T

    def gaps(x):
        alpha, rho, shock, noise = x
        built_up = shock * (1 - rho ** (2 * s)) / (1 - rho**2)
        return alpha + rho ** (t - s) * built_up + noise * (s == t) - moments.values

    best = optimize.least_squares(gaps, [0.1, 0.5, 0.1, 0.1], bounds=(0, 0.99), xtol=1e-14).x
    np.testing.assert_allclose(result.params[["var_alpha", "rho", "var_shock"]], best[:3], 1e-4)
    assert 0 <= result.params["a"] < 1e-6
    assert "var_transitory = 0" in str(result.summary())
    assert result.bootstrap(10).draws["a"].min() >= 0


def test_growth_stays_admissible_when_its_covariance_is_an_expression(panel):
    plain = jaxcov.fit("hip", panel)
    model = models.hip().restrict(
        parameters=[Parameter("c", start=0.01)], tie={"cov_alpha_beta": "-c^3"}
    )
    result = jaxcov.fit(model, panel, se=None)
    assert result.objective == pytest.approx(plain.objective, rel=1e-5)
    params = result.params
    assert params["c"] ** 6 <= params["var_alpha"] * params["var_beta"]


class Constant(jaxcov.Component):
    def parameters(self, cells):
        return [Parameter("scale")]

    def covariance(self, params, cells):
        return params["scale"] ** 2 + 0.0 * cells.lag


def test_a_users_component_shares_a_new_parameter_with_a_built_in_one(panel):
    model = (Constant() + Persistent() + Transitory()).restrict(
        parameters=[Parameter("scale", start=0.3, lower=0)],
        tie={"half": "scale^2 / 2", "var_transitory": "half"},
    )
    same = models.sty().restrict(tie={"var_transitory": "var_alpha / 2"})
    ours, theirs = (jaxcov.fit(each, panel, **QUICK) for each in (model, same))
    assert ours.params["scale"] ** 2 == pytest.approx(theirs.params["var_alpha"], rel=1e-5)
    assert list(ours.params.index) == ["scale", "rho", "var_shock"]


def test_a_tie_in_experience_equals_the_polynomial_that_it_spells():
    panel = jaxcov.read_panel("example:wagepan", experience="exper")
    moments = panel.moments(by="experience", min_count=30)
    usual = Permanent() + Persistent(rho=Polynomial(1)) + Transitory(variance=Polynomial(1))
    new = [Parameter("a", start=0.5), Parameter("b", start=0), Parameter("c", start=0.1)]
    spelt = models.sty().restrict(
        parameters=[*new, Parameter("d", start=0)],
        tie={"rho": "a + b * h", "var_transitory": "c + d * h"},
    )
    ours, theirs = (jaxcov.fit(each, moments, **QUICK) for each in (spelt, usual))
    names = ["rho", "rho[h^1]", "var_transitory", "var_transitory[h^1]"]
    np.testing.assert_allclose(ours.params[list("abcd")], theirs.params[names], atol=2e-5)
    chains = [each.markov_chain(3, ages=8) for each in (ours, theirs)]
    np.testing.assert_allclose(chains[0].check()["chain"], chains[1].check()["chain"], rtol=1e-3)


@pytest.mark.parametrize(
    ("restrictions", "words"),
    [
        ({"tie": {"rho": "0.5^(1 / half_lyfe)"}}, "no parameter 'half_lyfe'. Did you mean"),
        ({"tie": {"rhoo": "1 / half_life"}}, "no parameter 'rhoo'. Did you mean 'rho'"),
        ({"tie": {"rho": "var_shock^2", "var_shock": "rho * half_life"}}, "form a circle"),
        ({"tie": {"rho": "log(1 - half_life)"}}, r"rho = log\(1 - half_life\) has no finite value"),
        ({"tie": {"rho": "0.5"}}, "No tie reads the new parameter half_life"),
        ({"tie": {"rho": "__import__('os')"}}, "Could not read"),
        ({"tie": {"rho": lambda p: jnp.ones(2) * p["half_life"]}}, "must return one number"),
        (
            {"tie": {"rho": "1 / half_life"}, "fix": {"rho": 1}},
            "fix rho, because it is tied",
        ),
    ],
)
def test_a_faulty_tie_is_named(panel, restrictions, words):
    with pytest.raises(JaxcovError, match=words):
        jaxcov.fit(models.sty().restrict(parameters=[HALF_LIFE], **restrictions), panel)


def test_a_file_declares_new_parameters(panel, deep, tmp_path):
    path = tmp_path / "model.toml"
    text = 'preset = "sty"\n[tie]\nrho = "0.5^(1 / half_life)"\n[parameters]\n'
    path.write_text(text + "half_life = { start = 2, lower = 0.1 }")
    assert jaxcov.fit(path, panel, **QUICK).params.to_dict() == pytest.approx(deep.params.to_dict())
    path.write_text(text + "half_life = { begin = 2 }")
    with pytest.raises(JaxcovError, match=r"parameter half_life.*no option 'begin'"):
        jaxcov.read_model(path)


@pytest.mark.slow
@pytest.mark.expects("replicate_failures")
@pytest.mark.longest
def test_a_new_parameters_interval_covers_in_a_survey_of_ordinary_size():
    truth = {"var_alpha": 0.111, "half_life": 1.43, "var_shock": 0.058, "var_transitory": 0.066}
    design = {"people": 545, "periods": 8, "shocks": "t(7)", "replicates": 1000}
    table = jaxcov.montecarlo(by_half_life(), truth, **design).tidy().set_index("parameter")
    assert table.loc["half_life", "true"] == 1.43
    assert table["coverage"].between(0.93, 0.98).all()
