"""Rules of observation, and true models that can only be simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from studies import assert_equals_fit

import jaxcov
from jaxcov.models import Permanent, Transitory

pytestmark = pytest.mark.expects(
    "at_bound", "far_from_normal", "inadmissible", "optimal_weights", "small_cells", "explosive"
)

STY = {"var_alpha": 0.03, "rho": 0.7, "var_shock": 0.1, "var_transitory": 0.08}
DESIGN = {"people": 2000, "periods": 6, "entry_every": 3}
LEAVING = "attrition(0.08, -2)"


def table(observe=None, people=40_000, **design):
    panel = jaxcov.simulate("sty", STY, people=people, periods=6, observe=observe, **design)
    wide = panel.to_frame().pivot(index="id", columns="time", values="y")
    return wide.reindex(range(1, people + 1)).to_numpy()


def assert_happens_with(probability, happened):
    """The misses have mean 0, and are unrelated to the probability."""
    for weight in (1, probability - probability.mean()):
        assert stats.ttest_1samp(weight * (happened - probability), 0).pvalue > 1e-3


def test_attrition_is_for_good_and_has_its_probability():
    y = table()
    seen = table("attrition(0.1, -2, 1)")
    is_gone = np.isnan(seen)
    np.testing.assert_array_equal(seen[~is_gone], y[~is_gone])
    assert not is_gone[:, 0].any()
    assert (is_gone[:, 1:] >= is_gone[:, :-1]).all()
    probability = special.expit(special.logit(0.1) - 2 * y[:, :-1] + y[:, 1:])
    at_risk = ~is_gone[:, :-1]
    assert_happens_with(probability[at_risk], is_gone[:, 1:][at_risk])


def test_nonresponse_has_its_probability():
    probability = special.expit(special.logit(0.2) - 1.5 * table())
    assert_happens_with(probability.ravel(), np.isnan(table("nonresponse(0.2, -1.5)")).ravel())


def test_rules_act_in_turn_and_only_on_what_the_design_sees():
    design = {"people": 500, "entry_every": 2, "attrition": 0.1}
    y = table(**design)
    expected = np.where(y < -0.3, np.nan, np.minimum(y, 0.4))
    np.testing.assert_array_equal(table("drop_below(-0.3) & top_code(0.4)", **design), expected)


def test_misreporting_reverts_to_the_mean_with_white_noise():
    error = table("misreport(0.2, 0.3)") - 0.7 * table()
    assert stats.kstest(error.ravel(), "norm", (0, 0.2)).pvalue > 1e-3
    np.testing.assert_allclose(np.corrcoef(error.T), np.eye(6), atol=0.02)


def test_a_function_gets_one_history_its_experience_and_a_key_of_its_own():
    def rule(key, y, h):
        return jnp.where(h == 1, jnp.nan, h + jax.random.uniform(key) + 0 * y)

    options = {"people": 300, "periods": 5, "entries": [0, 3], "observe": rule}
    frame = jaxcov.simulate("sty", STY, **options).to_frame()
    assert 1 not in set(frame["experience"])
    drawn = (frame["y"] - frame["experience"]).groupby(frame["id"])
    assert drawn.std().max() < 1e-12
    assert stats.kstest(drawn.first(), "uniform").pvalue > 1e-3


def test_with_several_variables_a_rule_reads_the_first_and_hides_all():
    model = Permanent(on={"wage": 1, "hours": 2}) + Transitory(on={"hours": 1})
    values = {"var_alpha": 1, "var_transitory": 1}
    everything, built_in, own = (
        jaxcov.simulate(model, values, people=50, periods=3, observe=rule).to_frame()
        for rule in (None, "drop_below(0)", lambda key, y, h: jnp.where(y[:, :1] < 0, jnp.nan, y))
    )
    pd.testing.assert_frame_equal(built_in, everything.query("wage >= 0").reset_index(drop=True))
    pd.testing.assert_frame_equal(own, built_in)


@pytest.mark.parametrize(
    ("taken", "options", "controls"),
    [
        ({}, {}, None),
        pytest.param({"by": "experience"}, {"weights": "optimal"}, None, marks=pytest.mark.longest),
        pytest.param(
            {"differences": True},
            {"weights": "diagonal", "se": "jackknife", "intervals": "wald"},
            "experience",
            marks=pytest.mark.longest,
        ),
    ],
)
@pytest.mark.slow
def test_a_replicate_in_the_kernel_is_a_plain_fit_of_what_is_seen(taken, options, controls):
    rule = f"{LEAVING} & nonresponse(0.1, 1)"
    tests = ["overidentification", "rho = 0.7"]
    given = {"observe": rule, "moments": taken, "controls": controls, "tests": tests}
    found = jaxcov.montecarlo("sty", STY, **DESIGN, replicates=4, **given, **options)
    assert "fitted alone" not in repr(found)
    panel = jaxcov.simulate("sty", STY, **DESIGN, observe=rule, replicate=3)
    if controls:
        panel = panel.residualize(controls)
    assert_equals_fit(found, jaxcov.fit("sty", panel.moments(**taken), **options), 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("people", "rule"),
    [(60, "attrition(0.25, -1)"), (500, lambda key, y, h: jnp.where(h == 2, jnp.nan, y))],
)
def test_so_is_one_with_small_cells_or_a_lost_wave(people, rule):
    design = {"people": people, "periods": 6, "observe": rule}
    found = jaxcov.montecarlo("sty", STY, **design, replicates=2, intervals="wald")
    assert "fitted alone, since some moments" in repr(found)
    panel = jaxcov.simulate("sty", STY, **design, replicate=1)
    assert_equals_fit(found, jaxcov.fit("sty", panel, intervals="wald"), 1)


@pytest.mark.slow
@pytest.mark.longest
def test_so_is_one_whose_model_reads_a_covariate(tmp_path):
    path = tmp_path / "model.toml"
    path.write_text(
        'components = [{type = "permanent"}, {type = "transitory", variance = {covariates = ["x"]}}]'
    )
    frame = jaxcov.simulate("sty", STY, people=600, periods=4).to_frame()
    frame["x"] = 1.0 * (frame["id"] % 4 < frame["time"])
    like = jaxcov.Panel(frame, id="id", time="time", y="y", experience="experience")
    values = {"var_alpha": 0.2, "var_transitory": 0.1, "var_transitory[x]": 0.3}
    design = {"like": like, "observe": LEAVING}
    found = jaxcov.montecarlo(path, values, **design, replicates=2, intervals="wald")
    panel = jaxcov.simulate(path, values, **design, replicate=1)
    assert_equals_fit(found, jaxcov.fit(path, panel, intervals="wald"), 1)


@pytest.mark.slow
def test_top_coding_lowers_a_variance_as_the_censored_normal_says():
    design = {"people": 2000, "periods": 3, "moments": {"max_lag": 0}, "se": None}
    rules = {"all": None, "coded": "top_code(0)"}
    found = jaxcov.montecarlo(Transitory(), {"var_transitory": 1}, **design, observe=rules)
    rows = found.tidy().set_index("observe")
    assert list(rows["true"]) == [1, 1]
    expected = [1, 1 / 2 - 1 / (2 * np.pi)]
    assert (abs(rows["mean"] - expected) < 3.5 * rows["bias_error"]).all()


class Doubled(jaxcov.Component):
    """White noise that has no formula for its covariance."""

    def parameters(self, cells):
        return [jaxcov.Parameter("size", start=1.0)]

    def simulate(self, params, key, h, parts):
        return 2 * params["size"] * jax.random.normal(key, h.shape)


def test_a_component_that_is_only_simulated_may_be_the_truth():
    true = Permanent() + Doubled()
    options = {"people": 1000, "periods": 3, "replicates": 200, "se": None}
    values = {"var_alpha": 0.5, "size": 0.3}
    found = jaxcov.montecarlo(true, values, fit=Permanent() + Transitory(), **options).tidy()
    np.testing.assert_array_equal(found["true"], [0.5, np.nan])
    assert (abs(found["mean"] - [0.5, 0.36]) < 3.5 * found["sd"] / 200**0.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("truth", ["abb", "gkos"])  # the second has years with no earnings
def test_so_may_the_presets_that_are_not_linear(truth):
    design = {"people": 1500, "periods": 6}
    found = jaxcov.montecarlo(truth, **design, fit="sty", replicates=3, intervals="wald")
    assert "fitted alone" not in repr(found)
    panel = jaxcov.simulate(truth, **design, replicate=2)
    assert_equals_fit(found, jaxcov.fit("sty", panel, intervals="wald"), 2)


def test_a_rules_code_is_in_the_keys_of_kernels_and_checkpoints(tmp_path):
    ceiling = 0.5

    def rule(key, y, h):
        return jnp.minimum(y, ceiling)

    def highest(**options):
        given = {"observe": rule, "estimators": {"max": lambda y: {"max": y.max()}}} | options
        found = jaxcov.montecarlo("sty", STY, people=100, periods=3, replicates=2, **given)
        return set(found.draws["estimate"])

    assert highest(checkpoint=tmp_path) == highest(checkpoint=tmp_path) == {0.5}
    ceiling = 0.25
    assert highest() == {0.25}
    with pytest.raises(jaxcov.JaxcovError, match="other code"):
        highest(checkpoint=tmp_path)
    with pytest.raises(jaxcov.JaxcovError, match="other inputs"):
        highest(checkpoint=tmp_path, observe="top_code(0.5)")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observe": "atrition(0.1)"}, "Could not read the rule"),
        ({"observe": "attrition(0.1, 1, 2, 3)"}, "Could not read the rule"),
        ({"observe": "attrition(5)"}, "above 0 and below 1"),
        ({"observe": "misreport(-1)"}, "at least 0"),
        ({"observe": "drop_below(50)"}, "nobody finite earnings"),
        ({"observe": 0.1}, "takes a function"),
        ({"observe": lambda key, y, h: y > 0}, "a number for each value"),
        ({"observe": lambda key, y, h: y[1:]}, "a number for each value"),
        ({"observe": lambda key, y, h: np.minimum(y, 1)}, "must be a JAX function"),
        ({"observe": lambda key, y, h: y[y > 0]}, "must be a JAX function"),
        ({"observe": [lambda key, y, h: y, lambda key, y, h: -y]}, "Label them"),
        ({"observe": LEAVING, "shortcut": True}, "cannot go with observe"),
    ],
)
def test_a_bad_rule_is_refused(options, message):
    with pytest.raises(jaxcov.JaxcovError, match=message):
        jaxcov.montecarlo("sty", STY, **DESIGN, replicates=2, **options)
