import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, stats

from jaxcov import JaxcovError, JaxcovWarning, Panel, Selection, read_panel
from jaxcov.tables.blocks import Whole
from jaxcov.tables.tobit import CensoredRows, draw_above, fit_tobit

CEILING = {2000: 150.0, 2001: 200.0}


def censored_regression(n):
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(n), rng.uniform(20, 60, n)])
    latent = x @ [3.0, 0.02] + rng.normal(0, 0.4, n)
    return x, np.minimum(latent, 4.0), latent >= 4


def tobit(x, y, censored):
    rows = CensoredRows(sparse.csr_array(x), y, censored)
    fit = fit_tobit(Whole(rows))
    return fit.latent_mean(rows), fit.std


def test_tobit_recovers_known_parameters():
    x, y, censored = censored_regression(100_000)
    mean, spread = tobit(x, y, censored)
    assert censored.mean() > 0.3
    np.testing.assert_allclose([*np.linalg.lstsq(x, mean)[0], spread], [3, 0.02, 0.4], rtol=0.015)


def test_tobit_agrees_with_a_general_optimiser():
    x, y, censored = censored_regression(200)

    def loss(theta):
        law = stats.norm(x @ theta[:2], theta[2])
        return -np.where(censored, law.logsf(y), law.logpdf(y)).sum()

    best = optimize.minimize(loss, [3, 0.02, 0.4], method="Nelder-Mead", tol=1e-8).x
    mean, spread = tobit(x, y, censored)
    np.testing.assert_allclose([*mean, spread], [*x @ best[:2], best[2]], rtol=1e-6)


@pytest.mark.parametrize("limit", [-1, 2, 40])
def test_draws_follow_the_truncated_normal(limit):
    uniform = np.random.default_rng(0).random(5000)
    draws = draw_above(np.full(5000, 1.0 + 2 * limit), 1.0, 2.0, uniform)
    assert stats.kstest(draws, stats.truncnorm(limit, np.inf, 1, 2).cdf).pvalue > 0.01


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(0), 40_000
    frame = pd.DataFrame({"id": np.arange(n) // 2, "year": 2000 + np.arange(n) % 2})
    frame = frame.assign(educ=frame["id"] % 2, age=rng.uniform(0, 1, n))
    frame["true"] = np.exp(rng.normal(4.2 + frame["age"], 0.3 + 0.3 * frame["educ"]))
    return frame.assign(wage=np.minimum(frame["true"], frame["year"].map(CEILING)))


def treated(frame, method="impute", **options):
    rows = Selection(frame, id="id", time="year")
    rows = rows.top_code("wage", ceiling=CEILING, method=method, **options)
    return rows.to_frame()["wage"].to_numpy()


def test_imputing_restores_each_cell_and_leaves_the_rest(frame):
    wages = treated(frame, by=["year", "educ"], controls="age")
    below = frame["wage"] == frame["true"]
    np.testing.assert_array_equal(wages[below], frame["true"][below])
    assert (wages[~below] > frame["wage"][~below]).all()
    cells = np.log(frame[["true"]].assign(imputed=wages)).groupby([frame["year"], frame["educ"]])
    np.testing.assert_allclose(cells.var()["imputed"], cells.var()["true"], rtol=0.04)


def test_draws_depend_on_the_seed_and_not_on_row_order(frame):
    np.testing.assert_array_equal(treated(frame, seed=3), treated(frame.iloc[::-1], seed=3))
    assert (treated(frame, seed=3) != treated(frame, seed=4)).any()


def test_draws_are_independent_over_time_and_between_columns():
    """Half of a standard normal is censored, so each draw's tail probability is uniform."""
    latent = np.random.default_rng(0).normal(size=20_000)
    frame = pd.DataFrame({"id": np.arange(20_000) // 2, "t": np.arange(20_000) % 2})
    rows = Selection(frame.assign(y=latent, z=latent), id="id", time="t")
    for column in ("y", "z"):
        rows = rows.top_code(column, ceiling=0, method="impute", logged=True)
    tails = pd.DataFrame(2 * stats.norm.sf(rows.to_frame()[["y", "z"]])).where(lambda p: p < 1)
    assert stats.kstest(tails[0].dropna(), "uniform").pvalue > 0.001
    assert abs(tails[0].corr(tails[1])) < 0.04
    assert abs(tails[0].corr(tails[0].shift())) < 0.05


def test_dropping_and_capping(frame):
    raw = frame.assign(wage=frame["true"])
    np.testing.assert_array_equal(treated(raw, method="cap"), frame["wage"])
    np.testing.assert_array_equal(treated(raw, method="drop"), frame.query("wage == true")["wage"])


def test_a_cell_that_is_all_censored_is_named(frame):
    wages = frame["wage"].mask((frame["educ"] == 1) & (frame["year"] == 2001), 200)
    with pytest.raises(JaxcovError, match="where year is 2001 and educ is 1"):
        treated(frame.assign(wage=wages), by=["year", "educ"])
    with pytest.raises(JaxcovError, match="too few or too alike"):
        treated(frame.assign(wage=wages), controls="C(educ)")


def test_a_small_ceiling_could_be_a_log():
    with pytest.raises(JaxcovError, match="logs or in levels"):
        Selection("example:wagepan").top_code("lwage", ceiling=2.5, method="impute")


def censored_in(panel):
    return panel.to_frame()["ceiling"].notna().to_numpy()


@pytest.fixture(scope="module")
def flagged(frame):
    rows = Selection(frame, id="id", time="year").top_code("wage", ceiling=CEILING)
    rows = rows.define("pay", "round(wage * (1 + age))").define("effort", "age + id / 1e4")
    return rows.deflate("pay", index={2000: 1.0, 2001: 1.1}).log("pay", into="y")


def test_by_default_the_flags_follow_the_column_into_a_panel(frame, flagged):
    reached = frame["true"] >= frame["wage"].where(frame["wage"] < frame["true"])
    np.testing.assert_array_equal(censored_in(flagged.to_panel(y="y")), reached)


@pytest.mark.parametrize("ending", ["csv", "dta", "parquet"])
def test_the_flags_go_into_any_file_with_their_column(flagged, tmp_path, ending):
    path = tmp_path / f"prepared.{ending}"
    flagged.save(path, columns=["y"])
    panel = read_panel(path, id="id", time="year", y="y")
    np.testing.assert_array_equal(censored_in(panel), censored_in(flagged.to_panel(y="y")))


def test_a_variable_made_elsewhere_from_a_flagged_one_is_doubted(flagged):
    table = flagged.to_frame(columns=["pay"])
    table["y"] = np.log(table["pay"])
    with pytest.raises(JaxcovError, match=r"flags top-coded values of 'pay'.*'y_top_coded'"):
        Panel(table, id="id", time="year", y="y")
    table["y_top_coded"] = table["pay_top_coded"] > 0
    assert (
        censored_in(Panel(table, id="id", time="year", y="y")).sum() == table["y_top_coded"].sum()
    )
    with pytest.raises(JaxcovError, match="must be 1 for a censored value"):
        Panel(table.assign(y_top_coded=2), id="id", time="year", y="y")


def flagged_pay(log_pay, group, ceiling):
    table = pd.DataFrame({"id": range(len(group)), "year": 2000, "group": group})
    table = table.assign(pay=np.exp(log_pay), cap=np.exp(ceiling))
    rows = Selection(table, id="id", time="year").top_code("pay", ceiling="cap")
    return rows.log("pay", into="y")


def test_means_of_top_coded_logs_and_levels_are_those_of_the_latent_earnings():
    rng = np.random.default_rng(0)
    group = rng.integers(0, 3, 90_000)
    latent = pd.Series(rng.normal(2 + 0.4 * group, 0.3 + 0.1 * group))
    rows = flagged_pay(latent, group, rng.uniform(2.5, 2.9, len(group)))
    in_logs = rows.mean_earnings("y", by="group")["mean"]
    np.testing.assert_allclose(in_logs, latent.groupby(group).mean(), atol=0.006)
    in_levels = rows.mean_earnings("pay", by="group")["mean"]
    np.testing.assert_allclose(in_levels, np.exp(latent).groupby(group).mean(), rtol=0.01)


def test_a_cell_with_too_few_exact_values_has_no_mean():
    group = np.repeat([0, 1, 2], 50)
    latent = np.random.default_rng(0).normal(2.0 * group, 0.3)
    with pytest.warns(JaxcovWarning, match="no mean for 1 cell"):
        means = flagged_pay(latent, group, 2.2).mean_earnings("y", by="group")["mean"]
    assert means.iloc[0] == pytest.approx(latent[:50].mean())
    assert list(means.isna()) == [False, False, True]


def test_the_flags_stay_in_the_period_of_a_column_that_is_dated_already(flagged):
    table = flagged.backdate(already_dated="wage").to_frame().dropna(subset="wage")
    np.testing.assert_array_equal(table["wage_top_coded"], table["wage"] == CEILING[2000])


def test_each_relative_has_their_own_flags(flagged):
    table = flagged.to_frame(columns=["y"])
    table = table.assign(family=table["id"] // 2, who=np.where(table["id"] % 2, "son", "father"))
    panel = Panel(table, id="family", time="year", relative="who", y=["y_father", "y_son"])
    found = panel.to_frame()["y_son_ceiling"].count()
    assert found == table.query("who == 'son'")["y_top_coded"].sum()


def test_only_lower_bounds_are_flagged(flagged):
    columns = flagged.define("growth", "y - lag(y)").to_frame().columns
    assert not {"growth_top_coded", "effort_top_coded"} & set(columns)
    assert not flagged.define("y", "effort").to_frame()["y_top_coded"].any()
    with pytest.raises(JaxcovError, match="neither exact nor lower bounds"):
        flagged.define("y", "-y")
    with pytest.raises(JaxcovError, match="top-coded already"):
        flagged.top_code("wage", ceiling=100)


@pytest.mark.parametrize(
    ("method", "done"), [("impute", "imputed"), ("cap", "capped"), ("drop", "dropped")]
)
def test_a_fit_to_a_prepared_file_warns_of_the_other_methods(frame, tmp_path, method, done):
    rows = Selection(frame, id="id", time="year").top_code("wage", ceiling=CEILING, method=method)
    rows.log("wage", into="y").save(tmp_path / "prepared.csv", columns=["y"])
    accept = ["top_coded", "like_changes"]
    panel = read_panel(tmp_path / "prepared.csv", id="id", time="year", y="y", accept=accept)
    [warning] = [notice for notice in panel.notices if notice.code == "top_code_bias"]
    assert warning.warning
    assert f"'wage' were {done}" in warning.message


def test_the_settings_of_imputation_are_not_ignored_in_silence(frame):
    rows = Selection(frame, id="id", time="year")
    assert "Warning" not in repr(rows.top_code("wage", ceiling=CEILING))
    assert "controls and seed were not used" in repr(rows.top_code("wage", ceiling=CEILING, seed=1))
