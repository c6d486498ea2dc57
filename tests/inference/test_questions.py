"""What referees ask: groups, trends, counterfactuals, robustness, and the choice of a model."""

import numpy as np
import pandas as pd
import pytest
from drawn import autoregression, long, panel
from matplotlib.figure import Figure
from papers import fit_as_papers

import jaxcov

pytestmark = pytest.mark.expects(
    "at_bound", "explosive", "far_from_normal", "inadmissible", "not_identified"
)


@pytest.fixture(scope="module")
def trend():
    true = {"var_alpha": 0.1, "var_walk": 0.01, "rho": 0.6, "var_shock": 0.05, "theta": -0.2}
    true |= {f"p[{2000 + t}]": 1 + 0.05 * t for t in range(1, 7)}
    entries = [1990, 1996, 2000, 2003]
    data = jaxcov.simulate(
        "moffitt-gottschalk", true, people=8000, periods=7, first=2000, entries=entries
    )
    return fit_as_papers("moffitt-gottschalk", data.moments(by="entry"))


def test_a_decomposition_at_one_experience(trend):
    table, p = trend.decomposition(experience=5).set_index("time"), trend.params
    loadings = np.array([1, *p.filter(regex=r"^p\[")])
    np.testing.assert_allclose(
        table["permanent"], loadings**2 * (p["var_alpha"] + 5 * p["var_walk"])
    )
    text = "(p[2006]^2 - p[2002]^2) * (var_alpha + 5 * var_walk)"
    expected = trend.delta_method(text).iloc[0]
    named = trend.delta_method("permanent[2006, h=5] - permanent[2002, h=5]").iloc[0]
    since = trend.decomposition(experience=5, since=2002).iloc[-1]
    for found in (named[["estimate", "std_error"]], since[["permanent", "permanent_se"]]):
        np.testing.assert_allclose(found.to_list(), expected[["estimate", "std_error"]])
    test = trend.wald_test("permanent[2006, h=5] = permanent[2002, h=5]")
    assert test.statistic == pytest.approx(expected["z"] ** 2)


def test_a_counterfactual(trend):
    actual = trend.decomposition(experience=5)
    held = trend.decomposition(experience=5, hold={"p": "p[2003]", "var_shock": 0})
    np.testing.assert_allclose(held["total"], actual["permanent"][3])
    np.testing.assert_allclose(held["total_se"], actual["permanent_se"][3])
    with pytest.raises(jaxcov.JaxcovError, match="no parameter 'q'"):
        trend.decomposition(hold={"q": 1})


def test_a_stem_stands_for_its_members(trend):
    spelt = " = ".join(name for name in trend.params.index if name.startswith("lambda"))
    assert trend.wald_test("lambda = 1").statistic == pytest.approx(
        trend.wald_test(f"{spelt} = 1").statistic
    )
    assert trend.wald_test("lambda = lambda[2003]").statistic == pytest.approx(
        trend.wald_test(spelt).statistic
    )


def couples(seed, people=500):
    """Spouses have the same process, and share most of their shocks."""
    random = np.random.default_rng(seed)

    def normal(width):
        return 0.9 * random.normal(size=(people, width)).repeat(2, 0) + 0.4 * random.normal(
            size=(2 * people, width)
        )

    frame = long(y=normal(1) + autoregression(normal(6), 0.6) + normal(6))
    return frame.assign(home=frame.id // 2, wife=frame.id % 2)


@pytest.mark.slow
@pytest.mark.longest
def test_groups_that_share_clusters_get_a_test_of_the_right_size():
    def p_values(seed):
        options = ({"cluster": "home"}, {})
        fits = (jaxcov.fit("sty", panel(couples(seed), "y", **o).split("wife")) for o in options)
        return [jaxcov.compare(each, "total, permanent_share[2003]").p_value for each in fits]

    joint, apart = np.array([p_values(seed) for seed in range(60)], float).T
    assert 0.37 < np.nanmean(joint) < 0.63
    assert np.nanmean(joint < 0.05) < 0.13
    assert np.nanmean(apart) > 0.65


def test_independent_groups_add_their_covariances(wagepan):
    fits, names = fit_as_papers("sty", wagepan.split("educ >= 12")), ["rho", "var_alpha"]
    gap = (fits["0"].params - fits["1"].params)[names]
    cov = (fits["0"].cov + fits["1"].cov).loc[names, names]
    assert jaxcov.compare(fits, "rho, var_alpha").statistic == pytest.approx(
        gap @ np.linalg.solve(cov, gap)
    )


def test_a_grid_keeps_parts_of_changes_apart_from_parts_of_levels(wagepan):
    taken, functions = {"levels": {}, "changes": {"differences": True}}, ["persistent", "2 * rho"]
    table = jaxcov.robustness(wagepan, "sty", moments=taken, functions=functions).tidy()
    rows = table.groupby("moments")["parameter"].apply(lambda names: [*names][-2:])
    assert rows["levels"] == functions
    assert rows["changes"] == ["persistent, in changes", "2 * rho"]


@pytest.mark.slow
def test_robustness_is_each_fit_with_failures_shown(wagepan):
    taken = {"levels": {}, "too long": {"min_lag": 20}}
    with pytest.warns(jaxcov.JaxcovWarning, match="4 of 8 fits failed"):
        found = jaxcov.robustness(
            wagepan,
            ["sty", "cht"],
            moments=taken,
            weights=["identity", "diagonal"],
            functions="permanent_share",
        )
    rows = found.tidy().query("model == 'sty' and weights == 'diagonal' and moments == 'levels'")
    expected = jaxcov.fit("sty", wagepan, weights="diagonal")
    np.testing.assert_allclose(rows["std_error"][:4], expected.std_errors)
    assert rows["estimate"].iloc[4] == pytest.approx(
        expected.decomposition().pipe(lambda t: t.permanent.sum() / t.total.sum())
    )
    assert set(found.failures["moments"]) == {"too long"}
    assert str(found).count("Failed") == 4
    assert sum(text.get_text() == "failed" for text in found.plot("rho").axes[0].texts) == 4


@pytest.mark.slow
@pytest.mark.longest
def test_the_criterion_chooses_the_true_model():
    sty = {"var_alpha": 0.1, "rho": 0.7, "var_shock": 0.04, "var_transitory": 0.05}
    white = jaxcov.models.permanent_transitory(ma=0)
    models = {"walk": white, "sty": "sty", "hip": "hip"}
    truths = {"walk": {"var_alpha": 0.1, "var_walk": 0.02, "var_transitory": 0.05}, "sty": sty}
    truths["hip"] = sty | {"var_beta": 0.002, "cov_alpha_beta": 0.0}
    for label, values in truths.items():
        chosen = []
        for seed in range(50):
            moments = jaxcov.simulate(
                models[label], values, people=4000, periods=10, seed=seed
            ).moments()
            chosen.append(
                pd.Series({n: jaxcov.fit(m, moments).criterion for n, m in models.items()}).idxmin()
            )
        assert chosen.count(label) >= 44


def test_changes_of_two_lengths_are_not_joined(wagepan_frame):
    data = jaxcov.Panel(
        wagepan_frame.query("year not in (1984, 1986)"), id="nr", time="year", y="lwage"
    )
    moments = data.moments(differences=True)
    result = jaxcov.fit(jaxcov.models.permanent_transitory(ma=0), moments)
    assert result.decomposition()["span"].to_list() == [1, 1, 1, 2, 2]
    for figure in (result.plot.decomposition(), moments.plot(0)):
        assert [axes.get_title() for axes in figure.axes] == ["1-year changes", "2-year changes"]
        assert "of changes" in figure.get_supylabel()


def test_two_results_on_one_axes_differ(wagepan):
    axes = Figure().subplots()
    for name in ("sty", "cht"):
        jaxcov.fit(name, wagepan).plot.decomposition(ax=axes)
    legend = axes.get_legend()
    entries = zip(legend.get_texts(), legend.legend_handles, strict=True)
    colours = {
        text.get_text(): line.get_color() for text, line in entries if "data" not in text.get_text()
    }
    assert {"sty: permanent", "cht: permanent", "cht: model total"} <= set(colours)
    assert len(set(colours.values())) == len(colours)
