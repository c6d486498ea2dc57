"""Derived rows, against formulas written out by hand, and by their coverage."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import sty_matrix

import jaxcov
from jaxcov.cli import main
from jaxcov.models import (
    ByCohort,
    ByExperience,
    ByRegime,
    Permanent,
    Persistent,
    Polynomial,
    Transitory,
)

pytestmark = pytest.mark.expects("far_from_normal")
HALF_LIFE = "half_life = log(0.5) / log(rho)"
WALD = {"se": "sandwich", "intervals": "wald"}
BY_AGE = Permanent() + Persistent(rho=Polynomial(1)) + Transitory()
TRUE = {"var_alpha": 0.05, "rho": 0.6, "rho[h^1]": 0.025, "var_shock": 0.05, "var_transitory": 0.03}
DESIGN = {"periods": 7, "first": 2000, "entries": [1994, 1998, 2000]}


@pytest.fixture(scope="module")
def wald(wagepan):
    return jaxcov.fit("sty", wagepan, **WALD)


@pytest.fixture(scope="module")
def scored(wagepan):
    rows = {"half_life": "log(0.5) / log(rho)", "sd": lambda p: jnp.sqrt(p["persistent[h=0]"])}
    return jaxcov.fit("sty", wagepan, derive=rows)


def estimates(result, *rows):
    return result.derive(rows).derived()["estimate"].tolist()


def test_a_row_has_the_delta_methods_error(wald):
    rho = wald.params["rho"]
    row = wald.derive(HALF_LIFE).derived().loc["half_life"]
    slope = -np.log(0.5) / (rho * np.log(rho) ** 2)
    assert row["estimate"] == pytest.approx(np.log(0.5) / np.log(rho))
    assert row["std_error"] == pytest.approx(slope * wald.std_errors["rho"])
    assert row["upper"] - row["estimate"] == pytest.approx(1.96 * row["std_error"], rel=1e-4)
    assert wald.derived().empty


def test_a_score_interval_maps_onto_that_of_a_monotone_function(scored):
    ends = scored.conf_int()
    found = scored.derived()[["lower", "upper"]]
    np.testing.assert_allclose(0.5 ** (1 / found.loc["half_life"]), ends.loc["rho"], atol=0.005)
    np.testing.assert_allclose(found.loc["sd"] ** 2, ends.loc["var_shock"], rtol=0.02)


@pytest.mark.expects("at_bound")
def test_a_row_with_no_derivative_leaves_the_others_intervals_alone():
    true = {"var_alpha": 0.1, "rho": 0.6, "var_shock": 0.05, "var_transitory": 0.03}
    panel = jaxcov.simulate("sty", true, people=3000, periods=8)
    result = jaxcov.fit("sty", panel, bounds={"var_alpha": (0.104, None)})
    table = result.derive(["odd = sqrt(var_alpha - 0.104)", "twice = 2 * rho"]).derived()
    assert table.loc["odd", "note"] == "no derivative"
    expected = 2 * result.conf_int().loc["rho"]
    np.testing.assert_allclose(table.loc["twice", ["lower", "upper"]].tolist(), expected, atol=0.01)


def test_parts_covariances_and_correlations_of_one_variable(wald):
    whole = sty_matrix(wald.params)
    lasting = whole - sty_matrix(wald.params * [1, 1, 0, 1])
    found = estimates(
        wald,
        "persistent_share[h=3]",
        "cov[h=5; h=2]",
        "corr[1981; 1986]",
        "persistent_corr[h=1; 1986]",
        "cov[1984; ]",
    )
    expected = [
        lasting[3, 3] / whole[3, 3],
        whole[2, 5],
        whole[1, 6] / np.sqrt(whole[1, 1] * whole[6, 6]),
        lasting[1, 6] / np.sqrt(lasting[1, 1] * lasting[6, 6]),
        whole[4, 4],
    ]
    np.testing.assert_allclose(found, expected)


def test_a_correlation_between_two_variables_at_given_ages():
    on = {"older": 1, "younger": "effect"}
    model = Permanent(growth=True, on=on) + Transitory(on="older")
    model += Transitory(name="b", on="younger")
    true = {"var_alpha": 0.1, "var_beta": 0.004, "cov_alpha_beta": -0.01, "effect": 0.7}
    true |= {"var_transitory": 0.05, "b.var_transitory": 0.08}
    panel = jaxcov.simulate(model, true, people=3000, periods=5, entries=[-2, 1])
    result = jaxcov.fit(model, panel, **WALD)
    p = result.params

    def shared(a, b):
        return p["var_alpha"] + p["cov_alpha_beta"] * (a + b) + p["var_beta"] * a * b

    older = shared(6, 6) + p["var_transitory"]
    younger = p["effect"] ** 2 * shared(3, 3) + p["b.var_transitory"]
    expected = p["effect"] * shared(6, 3) / np.sqrt(older * younger)
    both_ways = ["corr[older, h=6; younger, h=3]", "corr[h=3, younger; h=6, older]"]
    np.testing.assert_allclose(estimates(result, *both_ways), expected)
    assert estimates(result, "permanent_corr[older, h=4; younger]") == pytest.approx([1])
    with pytest.raises(jaxcov.JaxcovError, match="Name a variable on each side"):
        result.derive("corr[h=1; h=2]")


@pytest.mark.expects("at_bound", "not_identified")
def test_profiles_at_a_place_and_tied_parameters():
    model = Permanent(variance=ByCohort(), loadings="period")
    model += Persistent(rho=Polynomial(1), variance=ByRegime([2003]))
    model += Transitory(variance=ByExperience([3]))
    model = model.restrict(tie={"p[2002]": "p[2001]", "p[2004]": "(p[2003] + p[2005]) / 2"})
    panel = jaxcov.simulate(BY_AGE, TRUE, people=3000, **DESIGN)
    result = jaxcov.fit(model, panel.moments(by="entry"), **WALD)
    p = result.params
    expected = {
        "rho[h=10]": p["rho"] + 10 * p["rho[h^1]"],
        "rho[2004, cohort=1998]": p["rho"] + 6 * p["rho[h^1]"],
        "var_shock[2003]": p["var_shock[contraction]"],
        "var_shock[1996]": p["var_shock[expansion]"],
        "var_transitory[h=2]": p["var_transitory[h=0-2]"],
        "var_transitory[h=3]": p["var_transitory[h=3+]"],
        "var_alpha[1998]": p["var_alpha[cohort=1998]"],
        "p[2000]": 1,
        "p[2002]": p["p[2001]"],
        "p[2004]": (p["p[2003]"] + p["p[2005]"]) / 2,
    }
    table = result.derive(list(expected)).derived()
    np.testing.assert_allclose(table["estimate"], list(expected.values()))
    weights = pd.Series({"rho": 1, "rho[h^1]": 10})
    variance = weights @ result.cov.loc[weights.index, weights.index] @ weights
    assert table.loc["rho[h=10]", "std_error"] == pytest.approx(variance**0.5)
    assert table.loc["p[2000]", "note"] == "fixed"
    null = f"rho[h=10] = {expected['rho[h=10]']}"
    assert result.wald_test(null).p_value == pytest.approx(1)

    for text, message in [
        ("rho[h=13]", "says nothing of .* from h=1 to h=12, and from 1995 to 2006"),
        ("rho[2003]", "not one number"),
        ("rho[age=30]", "subtract the age at entry"),
        ("rho[h=1, h=2]", "experience twice"),
        ("var_shock[boom]", "boom"),
        ("cov[h=0; h=12]", "no moment behind"),
        ("cov[h=0]", "semicolon"),
    ]:
        with pytest.raises(jaxcov.JaxcovError, match=message):
            result.derive(text)


def test_functions_and_later_rows_may_name_anything(wald):
    def lasting(p):
        return jnp.stack([p["persistent[h=0]"], p["half_life"]])

    result = wald.derive([HALF_LIFE, "years = 2 * half_life", lasting])
    found = result.derived()["estimate"]
    assert list(found.index) == ["half_life", "years", "lasting[0]", "lasting[1]"]
    half_life = found["half_life"]
    np.testing.assert_allclose(found[1:], [2 * half_life, wald.params["var_shock"], half_life])
    assert result.wald_test(f"years = {2 * half_life}").p_value == pytest.approx(1)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a = rhoo", "'rhoo'"),
        ("a = a + 1", "'a'"),
        ("rho = 2 * var_shock", "has a row rho already"),
        (["a = rho", "a = 2 * rho"], "Two derived rows"),
        ("a = rho +", "Could not read"),
        ("a = ", "Could not read"),
        ("half life = rho", "Could not read"),
        ("a = __import__('os')", "Could not read"),
        ({"two words": "rho"}, "one word"),
        ({"a": 3}, "text or a JAX function"),
        ({"a": lambda p: p["rhoo"]}, "'rhoo'"),
        ({"a": lambda p: np.log(p["rho"])}, "cannot trace"),
        ({"a": lambda p: max(p["rho"], 0)}, "cannot trace"),
        ({"a": lambda p: []}, "gives no number"),
        ({"a": lambda p: jnp.ones(10**4)}, "too many derived rows"),
        (lambda p: p["rho"], "needs a name"),
        (3, "as a list"),
        (["a0 = rho", *(f"a{i + 1} = 2 * a{i}" for i in range(20))], "8 deep"),
    ],
)
def test_refusals_name_the_cause(wald, rows, message):
    with pytest.raises(jaxcov.JaxcovError, match=message):
        wald.derive(rows)


def test_bad_grammar_is_refused_before_the_fit():
    with pytest.raises(jaxcov.JaxcovError, match="Could not read"):
        jaxcov.fit("sty", None, derive="a = rho +")


def test_a_bootstrap_and_its_saved_result_carry_the_rows(wald, tmp_path):
    rows = {"sd": lambda p: jnp.sqrt(p["var_shock"]), "odd": "log(rho - 0.6)"}
    resampled = wald.derive(rows).bootstrap(40)
    draws = np.sqrt(resampled.draws["var_shock"])
    table = resampled.derived()
    assert table.loc["sd", "std_error"] == pytest.approx(draws.std())
    assert table.loc["sd", "lower"] == pytest.approx(draws.quantile(0.025))
    below = (resampled.draws["rho"] < 0.6).mean()
    assert table.loc["odd", "note"] == f"not finite in {below:.1%} of draws"
    record = resampled.to_dict()
    assert record["bootstrap"]["std_errors"]["sd"] == pytest.approx(draws.std())
    by_delta_method = wald.std_errors["var_shock"] / (2 * table.loc["sd", "estimate"])
    assert record["derived"]["sd"]["std_error"] == pytest.approx(by_delta_method)
    line = next(line for line in str(resampled).splitlines() if line.startswith("sd "))
    assert line.split()[2:4] == [f"{by_delta_method:.4f}", f"{draws.std():.4f}"]

    resampled.save(tmp_path / "result.json")
    loaded = jaxcov.load_result(tmp_path / "result.json")
    pd.testing.assert_frame_equal(loaded.derived(level=0.9), resampled.derived(level=0.9))
    with pytest.raises(jaxcov.JaxcovError, match="code and was not saved"):
        loaded.derive("a = 2 * sd")


def test_a_saved_result_keeps_its_score_intervals_but_finds_no_more(scored, tmp_path):
    scored.save(tmp_path / "result.json")
    loaded = jaxcov.load_result(tmp_path / "result.json")
    assert str(loaded) == str(scored)
    assert loaded.to_dict()["derived"] == scored.to_dict()["derived"]
    with pytest.warns(jaxcov.JaxcovWarning, match="cannot be fitted under a restriction"):
        table = loaded.derive("twice = 2 * half_life").derived()
    pd.testing.assert_frame_equal(table[:2], scored.derived())
    assert np.isnan(table.loc["twice", "lower"])
    assert table.loc["twice", "std_error"] == pytest.approx(2 * table.loc["half_life", "std_error"])


def test_tables_put_the_rows_last_and_keep_their_names_as_text(scored, wald):
    other = wald.derive(["rho[h=2]", "2 * rho^2", "a[<b>$] = rho"])
    table = jaxcov.table({"one": other, "two": scored}, labels={"half_life": "Half-life"})
    names = ["rho[h=2]", "2 * rho^2", "a[<b>$]", "half_life", "sd"]
    assert list(table.to_frame().index) == [*wald.params.index, *names]
    assert "Half-life" in str(table)
    assert "<b>" not in table.to_html()
    assert "<b>$" not in other._repr_html_()
    assert r"\$" in table.to_latex()
    assert "rho^2" not in table.to_latex()


@pytest.mark.slow
def test_the_command_prints_and_writes_the_rows(tmp_path, capsys):
    arguments = ["fit", "example:wagepan", "--model", "sty", "--derive", HALF_LIFE]
    assert not main([*arguments, "--derive", "cov[h=1; h=2]", "--json", "--out", str(tmp_path)])
    record = json.loads(capsys.readouterr().out)
    row = record["derived"]["half_life"]
    assert row["expression"] == "log(0.5) / log(rho)"
    assert 0.5 ** (1 / row["estimate"]) == pytest.approx(record["params"]["rho"])
    assert row["interval"][0] < row["estimate"] < row["interval"][1]
    assert list(pd.read_csv(tmp_path / "params.csv")["parameter"][4:]) == list(record["derived"])
    assert HALF_LIFE in (tmp_path / "report.html").read_text()
    assert r"half\_life" in (tmp_path / "table.tex").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "smm"])
def test_other_estimators_that_refit(method):
    true = {"var_alpha": 0.1, "var_transitory": 0.05}
    model = Permanent() + Transitory()
    panel = jaxcov.simulate(model, true, people=800, periods=4)
    rows = ["sd = sqrt(var_alpha)", "permanent_share"]
    result = jaxcov.fit(model, panel, method=method, derive=rows)
    table = result.derived()
    ends = table.loc["sd", ["lower", "upper"]].astype(float)
    np.testing.assert_allclose(ends**2, result.conf_int().loc["var_alpha"], rtol=0.01)
    assert table.loc["permanent_share", "lower"] < 2 / 3 < table.loc["permanent_share", "upper"]


def test_a_posteriors_rows_are_those_of_its_draws(tmp_path):
    posterior = jaxcov.load_result(Path(__file__).parents[1] / "promises/format-1/gibbs.json")
    result = posterior.derive("sd = sqrt(var_shock)")
    result.save(tmp_path / "result.json")
    draws = np.sqrt(posterior.draws["var_shock"])
    expected = [draws.mean(), draws.std(), *draws.quantile([0.025, 0.975])]
    for each in (result, jaxcov.load_result(tmp_path / "result.json")):
        row = each.derived().loc["sd"]
        np.testing.assert_allclose(list(row[["estimate", "std_error", "lower", "upper"]]), expected)
        assert np.isnan(row["p_value"])


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.expects("at_bound", "explosive", "not_identified")
def test_default_intervals_cover():
    rho = 0.6 + 0.025 * np.arange(7)
    variance = [0.05]
    for h in range(1, 7):
        variance.append(rho[h] ** 2 * variance[-1] + 0.05)
    total = np.add(variance, 0.08)
    true = {
        "rho[h=10]": 0.85,
        "persistent_share[h=6]": variance[6] / total[6],
        "corr[h=2; h=5]": (0.05 + variance[2] * rho[3:6].prod()) / np.sqrt(total[2] * total[5]),
    }
    covered = []
    for replicate in range(200):
        panel = jaxcov.simulate(BY_AGE, TRUE, people=1500, replicate=replicate, **DESIGN)
        table = jaxcov.fit(BY_AGE, panel.moments(by="entry"), derive=list(true)).derived()
        covered.append(pd.Series(true).between(table["lower"], table["upper"]))
    coverage = pd.DataFrame(covered).mean()
    assert coverage.between(0.91, 0.99).all()
