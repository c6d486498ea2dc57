"""Each remedy for small samples against an independent calculation."""

import numpy as np
import pandas as pd
import pytest
from designs import fitted_at
from papers import fit_as_papers
from reference import (
    finite_differences,
    made_up_frame,
    moments_and_influence,
    pairs,
    sty_matrix,
    sty_moments,
)
from scipy import optimize, stats

import jaxcov
from jaxcov import JaxcovError
from jaxcov.distance import overidentification

pytestmark = pytest.mark.expects(
    "at_bound",
    "bootstrap_unbounded",
    "explosive",
    "far_from_normal",
    "few_groups",
    "inadmissible",
    "not_identified",
    "small_cells",
)
NAMES = {"id": "id", "time": "time", "y": "y"}
S, T = np.triu_indices(8)


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.fixture(scope="module")
def holes():
    frame = made_up_frame(120, entries=(2000,), holes=0.2)
    return frame, jaxcov.Panel(frame, **NAMES), moments_and_influence(pairs(frame))


def test_a_parameter_on_its_bound_gets_a_score_interval_from_it():
    truth = {"var_alpha": 0.1, "rho": 0.5, "var_shock": 0.08, "var_transitory": 0.0}
    fits = (
        fit_as_papers("sty", jaxcov.simulate("sty", truth, people=545, periods=8, replicate=i))
        for i in range(9)
    )
    result = next(each for each in fits if "at_bound" in codes(each))
    assert 'intervals="score"' in result.warnings[0].message
    lower, upper = result.conf_int(method="score").loc["var_transitory"]
    assert lower == 0 < upper < 0.05


@pytest.mark.parametrize("weights", ["model-diagonal", "model-optimal"])
@pytest.mark.slow
def test_weights_from_the_model_are_the_normal_theory_ones(holes, weights):
    frame, panel, (values, n, _) = holes
    first = sty_matrix(jaxcov.fit("sty", panel, weights="counts").params.to_numpy())
    seen = frame.pivot(index="id", columns="time", values="y").notna().to_numpy()
    both = (seen[:, S] & seen[:, T]).astype(float)
    omega = first[np.ix_(S, S)] * first[np.ix_(T, T)] + first[np.ix_(S, T)] * first[np.ix_(T, S)]
    omega *= both.T @ both / np.outer(n, n)
    inverse = np.linalg.inv(omega if weights == "model-optimal" else np.diag(np.diag(omega)))
    result = jaxcov.fit("sty", panel, weights=weights)
    gaps = values - sty_moments(result.params.to_numpy())
    assert result.objective == pytest.approx(gaps @ inverse @ gaps, rel=1e-5)
    spread = result.bootstrap(60).std_errors / result.std_errors
    assert spread.between(0.6, 1.6).all()


def test_the_jackknife_is_that_of_leaving_each_person_out():
    frame = made_up_frame(12, range(2000, 2002), entries=(2000,), holes=0)
    model = jaxcov.Model([jaxcov.models.Permanent()])
    wide = frame.pivot(index="id", columns="time", values="y").to_numpy()
    left = [np.cov(np.delete(wide, i, 0).T)[np.triu_indices(2)].mean() for i in range(12)]
    result = jaxcov.fit(model, jaxcov.Panel(frame, **NAMES), se="jackknife")
    assert result.std_errors.iloc[0] == pytest.approx((11 * np.var(left)) ** 0.5, rel=1e-9)


def test_the_weighted_chi_square_from_its_definition(holes, monkeypatch):
    _, panel, (_, n, psi) = holes
    result = jaxcov.fit("sty", panel, unconstrained=True)
    slopes = finite_differences(sty_moments, result.params)
    left = psi.to_numpy() * (n**3 / (n - 1) ** 2 / (n - 2)) ** 0.5
    left -= left @ slopes @ np.linalg.pinv(slopes)
    inner = left @ left.T
    trace, square = np.trace(inner), (inner**2).sum() - (np.diag(inner) ** 2).sum()
    test = result.overidentification()
    expected = (result.objective * trace / square, trace**2 / square)
    assert (test.statistic, test.df) == pytest.approx(expected, rel=1e-5)
    monkeypatch.setattr(overidentification, "MOST_EXACT", 0)
    rough = jaxcov.fit("sty", panel, unconstrained=True).overidentification()
    assert (rough.statistic, rough.df) == pytest.approx(expected, rel=0.15)


def test_neweys_test_stays_on_request_and_in_the_json(wagepan):
    sty = fit_as_papers("sty", wagepan)
    newey = sty.overidentification(method="newey")
    assert (newey.statistic, newey.df) == (pytest.approx(70.313, rel=1e-5), 32)
    assert sty.to_dict()["overidentification"]["newey"]["statistic"] == newey.statistic


def test_cr2_by_cohort_is_bell_and_mccaffreys():
    frame = made_up_frame(600, range(2000, 2006), entries=tuple(range(1998, 2004)), holes=0)
    moments = jaxcov.Panel(frame, **NAMES, experience="h").moments(by="entry")
    result = fit_as_papers("sty", moments, se="cr2", unconstrained=True)
    table = result.fitted_moments()

    def fitted(values):
        return fitted_at(result.model, moments, dict(zip(result.params.index, values, strict=True)))

    slopes = finite_differences(fitted, result.params)
    response, scores, parts = np.linalg.pinv(slopes), [], []
    left = np.eye(len(slopes)) - slopes @ response
    for rows in table.groupby("group").indices.values():
        sizes, turns = np.linalg.eigh(left[np.ix_(rows, rows)])
        inflated = response[:, rows] @ (turns / sizes**0.5) @ turns.T
        scores.append(inflated @ table.residual[rows])
        parts.append(inflated @ left[rows])
    sizes = np.linalg.svd(np.stack(parts, axis=1), compute_uv=False) ** 2
    errors, df = np.linalg.norm(scores, axis=0), sizes.sum(axis=1) ** 2 / (sizes**2).sum(axis=1)
    np.testing.assert_allclose(result.std_errors, errors, rtol=1e-5)
    margins = result.conf_int()["upper"] - result.params
    np.testing.assert_allclose(margins, stats.t.ppf(0.975, df) * errors, rtol=1e-4)
    assert result.wald_test("rho = 0").p_value == pytest.approx(result.pvalues["rho"])
    assert 'se="cr2"' in str(fit_as_papers("sty", moments, se="cohort").warnings)


def test_few_clusters_warn_and_one_gives_no_errors(wagepan_frame):
    def fit(count, **options):
        rows = wagepan_frame.assign(region=wagepan_frame.nr.rank(method="dense") % count)
        panel = jaxcov.Panel(rows, id="nr", time="year", y="lwage", cluster="region")
        return fit_as_papers("sty", panel, **options)

    assert fit(1).std_errors.isna().all()
    assert codes(fit(1)) == ["few_groups"]
    plain, corrected = fit(5), fit(5, se="cr2")
    assert 'se="cr2"' in plain.warnings[codes(plain).index("few_groups")].message
    np.testing.assert_allclose(corrected.std_errors, plain.std_errors * (5 / 4) ** 0.5)
    assert corrected.to_dict()["df"]["rho"] == pytest.approx(4)
    assert "few_groups" not in codes(fit(109))


def test_a_weak_design_warns_and_a_strong_one_stays_quiet():
    truth = {"var_alpha": 0.1, "rho": 0.7, "var_shock": 0.04, "var_transitory": 0.06}
    weak = jaxcov.simulate(
        "sty", truth, like=jaxcov.read_panel("example:wagepan", experience="exper")
    )
    assert codes(fit_as_papers("sty", weak)) == ["far_from_normal"]
    assert codes(fit_as_papers("sty", jaxcov.simulate("sty", truth, people=3000, periods=8))) == []


def test_small_cells_warn_until_the_remedy_is_used():
    panel = jaxcov.read_panel("example:wagepan", experience="exper")
    assert "small_cells" in codes(fit_as_papers("sty", panel.moments(by="entry")))
    moments = panel.moments(by="entry", min_count=5)
    remedied = fit_as_papers("sty", moments, weights="model-diagonal", se="jackknife")
    assert "small_cells" not in codes(remedied)


@pytest.mark.parametrize("method", ["md", "ml"])
@pytest.mark.slow
def test_an_admissible_fit_is_the_best_with_a_correlation_of_minus_one(wagepan, method):
    plain = fit_as_papers("hip", wagepan, method=method)
    with pytest.raises(JaxcovError, match="admissible=True"):
        plain.markov_chain()
    result = jaxcov.fit("hip", wagepan, method=method)
    p = result.params
    assert result.converged
    assert "inadmissible" not in codes(result)
    assert p["cov_alpha_beta"] == pytest.approx(-((p["var_alpha"] * p["var_beta"]) ** 0.5))
    assert len(result.markov_chain().grid)
    if method == "md":  # from SciPy, with the correlation held at -1

        def gaps(q):
            return sty_moments([0, *q[2:]]) + (q[0] - q[1] * S) * (q[0] - q[1] * T) - values

        values = result.moments.values
        best = optimize.least_squares(gaps, [0.4, 0.03, 0.9, 0.03, 0.08], ftol=1e-14, xtol=1e-14)
        assert result.objective == pytest.approx(2 * best.cost, rel=1e-7)
        draws = result.bootstrap(20).draws
        assert (draws.cov_alpha_beta**2 <= draws.var_alpha * draws.var_beta * (1 + 1e-9)).all()
    else:
        assert result.log_likelihood < plain.log_likelihood


@pytest.mark.slow
def test_the_distance_tests_statistic_is_the_rise_in_the_objective(wagepan):
    sty = fit_as_papers("sty", wagepan)
    rise = jaxcov.fit("sty", wagepan, fix={"rho": 0.25}).objective - sty.objective
    tests = [
        sty.distance_test(text, bootstrap=39) for text in ("rho = 0.25", "exp(4 * rho) = exp(1)")
    ]
    assert [test.statistic for test in tests] == pytest.approx([rise, rise], rel=1e-5)
    assert tests[0].p_value == tests[1].p_value
    assert sty.distance_test("var_alpha = 0.2", bootstrap=39).p_value == 1 / 40
    with pytest.raises(JaxcovError, match="outside the bounds"):
        sty.distance_test("var_alpha = -1")
    assert 'intervals="score"' in sty.wald_test("var_transitory = 0").note


def test_after_a_bootstrap_tests_intervals_and_bands_agree(wagepan):
    result = fit_as_papers("sty", wagepan).bootstrap(200)
    lower = result.conf_int().loc["var_shock", "lower"]
    inside, outside = (result.wald_test(f"var_shock = {lower * k:.17f}") for k in (1.0001, 0.9999))
    assert outside.p_value < 0.05 < inside.p_value
    for level in (0.5, 0.9, 0.95):
        table = result.tidy(level=level)
        assert (table.p_value < 1 - level).equals((table.lower > 0) | (table.upper < 0))
    parts = result.decomposition()
    assert set(parts["bands"]) == {"bootstrap"}
    ends = parts.loc[0, ["permanent_lower", "permanent_upper"]].astype(float)
    np.testing.assert_allclose(ends, result.conf_int().loc["var_alpha"])


def test_replicates_that_want_the_first_loading_at_zero_are_kept(tmp_path):
    model = jaxcov.models.Permanent() + jaxcov.models.Transitory(
        loadings=jaxcov.models.Loadings("period")
    )
    truth = {"var_alpha": 0.1, "var_transitory": 0.004} | {f"phi[{t}]": 3 for t in (2, 3, 4)}
    result = jaxcov.fit(model, jaxcov.simulate(model, truth, people=300, periods=4, seed=1))
    result = result.bootstrap(100)
    endless = np.isinf(result.draws["phi[2]"])
    assert result.failures.empty
    assert 5 < endless.sum() < 60
    assert (result.draws["var_transitory"][endless] == 0).all()
    assert result.conf_int().loc["phi[2]", "upper"] == np.inf
    product = result.delta_method("var_transitory * phi[2]^2").iloc[0]
    assert 0.015 < product["lower"] < 0.036 < product["upper"] < 0.06
    result.save(tmp_path / "r.json")
    pd.testing.assert_frame_equal(jaxcov.load_result(tmp_path / "r.json").tidy(), result.tidy())


def test_an_unused_experience_column_changes_no_start(wagepan):
    dated = jaxcov.read_panel("example:wagepan", experience="exper")
    plain, other = (jaxcov.fit("ar", panel) for panel in (wagepan, dated))
    assert other.to_dict()["convergence"]["starts"] == plain.to_dict()["convergence"]["starts"]
    assert other.objective == pytest.approx(plain.objective, rel=1e-9)


def test_a_moving_average_root_of_minus_one_is_not_identified():
    panel = jaxcov.read_panel("example:wagepan", experience="exper")
    result = jaxcov.fit("sty-ma", panel, fix={"var_error": 0.02})
    assert result.params["ma[1]"] == pytest.approx(-1, abs=1e-3)
    assert "not_identified" in codes(result)
    assert np.isnan(result.std_errors["ma[1]"])
