"""A register's statistics against plain pandas, and their errors against other derivations."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from drawn import autoregression, long, panel

import jaxcov
from jaxcov.facts import summarising, summary

ZEROS = "pay == 0"


def register(people=500, periods=6, seed=0):
    """Years with no earnings have a row with no y. Some other years have no row."""
    random = np.random.default_rng(seed)
    shape = (people, periods)
    x = random.normal(size=shape)
    y = 3 + random.normal(0, 0.4, (people, 1)) + autoregression(random.normal(0, 0.2, shape), 0.8)
    y += 0.1 * x + random.laplace(0, 0.1, shape)
    y[random.uniform(size=shape) < 0.08] = np.nan
    frame = long(y=y, x=x)[random.uniform(size=y.size) > 0.05]
    return frame.assign(
        pay=np.exp(frame.y).fillna(0),
        sex=np.where(frame.id % 2, "f", "m"),
        home=frame.id // 3,
        copies=1 + frame.id % 3,
        everyone=1,
    )


FRAME = register()
PAY = FRAME.pivot(index="id", columns="time", values="pay")


def values(facts, *keys, column="value"):
    return facts.tidy().set_index([*keys, "fact"])[column]


def percentile(v, per_cent):
    return np.percentile(v, per_cent, method="averaged_inverted_cdf")


def top_share(x, fraction):
    x = np.sort(x)[::-1]
    return np.clip(fraction * len(x) - np.arange(len(x)), 0, 1) @ x / x.sum()


def of_a_series(v):
    v = np.asarray(v.dropna())
    p10, p50, p90 = percentile(v, [10, 50, 90])
    return {
        "mean": v.mean(),
        "sd": v.std(),
        "skew": scipy.stats.skew(v),
        "kurt": scipy.stats.kurtosis(v, fisher=False),
        "p2.5": percentile(v, 2.5),
        "p90_p10": p90 - p10,
        "kelley": (p90 + p10 - 2 * p50) / (p90 - p10),
        "crow": np.ptp(percentile(v, [2.5, 97.5])) / np.ptp(percentile(v, [25, 75])),
    }


def of_earnings(y):
    y = np.asarray(y.dropna())
    x = np.exp(y)
    excess = y - percentile(y, 90)
    return {
        "gini": np.abs(x - x[:, None]).mean() / 2 / x.mean(),
        "top_10": top_share(x, 0.1),
        "top_0.5": top_share(x, 0.005),
        "pareto_10": 1 / excess[excess > 0].mean(),
    }


def test_levels_by_year_and_sex():
    names = [*of_a_series(FRAME.y), *of_earnings(FRAME.y[:99]), "mean_level", "share_zero"]
    facts = panel(FRAME, "y").describe(facts=names, by=["time", "sex"], zeros=ZEROS)
    found = values(facts, "time", "sex").sort_index()
    assert len(found) == 12 * len(names)
    for group, rows in FRAME.groupby(["time", "sex"]):
        expected = of_a_series(rows.y) | of_earnings(rows.y)
        expected |= {"mean_level": np.exp(rows.y).mean(), "share_zero": (rows.pay == 0).mean()}
        assert found[group].to_dict() == pytest.approx(expected, rel=1e-9)
    assert facts.tidy().query("fact == 'top_0.5'")["std_error"].isna().all()


def test_changes_arcs_and_permanent_earnings():
    later = PAY.shift(-2, axis=1)
    logs = np.log(PAY.where(PAY > 0))
    three_years = PAY.T.rolling(3).mean().T
    permanent = np.log(three_years.where(three_years > 1e-9))
    series = {
        "_change[2]": logs.shift(-2, axis=1) - logs,
        "_arc[2]": 2 * (later - PAY) / (later + PAY),
        "_permanent": permanent,
    }
    expected = {
        stem + ending: value
        for ending, table in series.items()
        for stem, value in of_a_series(table.stack()).items()
    }
    expected |= {f"{k}_permanent": v for k, v in of_earnings(permanent.stack()).items()}
    found = values(panel(FRAME, "y").describe(facts=list(expected), zeros=ZEROS))
    assert found.to_dict() == pytest.approx(expected, rel=1e-9)
    assert found["p2.5_arc[2]"] == -2


def test_zeros_must_be_declared_and_follow_a_condition(tmp_path):
    data = panel(FRAME, "y")
    with pytest.raises(jaxcov.JaxcovError, match="earnings == 0"):
        data.describe(facts="sd_arc")
    with pytest.raises(jaxcov.JaxcovError, match="step log drops them"):
        panel(FRAME.dropna(), "y").describe(facts="sd_arc", zeros=ZEROS)
    assert values(data.describe(facts="p0.1_arc[1]", zeros="none")).item() > -2
    kept = FRAME[FRAME.x > -1]
    expected = (kept.pay[kept.groupby("id").y.transform("count") > 0] == 0).mean()
    FRAME.to_parquet(tmp_path / "all.parquet")
    read = jaxcov.read_panel(tmp_path / "all.parquet", id="id", time="time", y="y", where="x > -1")
    for part in (data.where("x > -1"), read):
        assert values(part.describe(facts="share_zero", zeros=ZEROS)).item() == pytest.approx(
            expected
        )


@pytest.mark.parametrize("permanent", [False, True])
def test_mean_future_rank_in_groups_of_rank(permanent):
    pay = PAY.T.rolling(3).mean().T if permanent else PAY
    pay = pay.where(pay > 1e-9)
    ranks = (pay.rank() - 0.5) / pay.count()
    pairs = pd.DataFrame({"now": ranks.stack(), "then": ranks.shift(-2, axis=1).stack()}).dropna()
    group = pd.cut(pairs.now, [0, 0.5, 0.9, 0.975, 1], right=False)
    found = (
        panel(FRAME, "y")
        .describe(
            2,
            facts="future_rank_permanent" if permanent else "future_rank",
            by="permanent_rank" if permanent else "current_rank",
            ranks=[50, 90, 97.5],
            zeros=ZEROS,
        )
        .tidy()
    )
    assert found.iloc[:, 0].tolist() == ["0-50", "50-90", "90-97.5", "97.5-100"]
    np.testing.assert_allclose(found["value"], pairs.then.groupby(group, observed=True).mean())


def test_only_the_bootstrap_has_errors_for_earnings_within_their_own_ranks():
    y = np.random.default_rng(0).uniform(size=(2000, 2))
    facts = panel(long(y=y), "y").describe(facts="mean", by=["time", "current_rank"])
    assert facts.tidy()["std_error"].isna().all()
    assert "only the bootstrap" in str(facts)
    # A decile's mean moves as the quantile in its middle does, less a sixth of its width.
    middle = (facts.tidy()["current_rank"] - 0.5) / 10
    expected = np.sqrt((middle * (1 - middle) - 0.1 / 6) / len(y))
    assert (facts.bootstrap(100).tidy()["std_error"] / expected).mean() == pytest.approx(
        1, abs=0.15
    )


def test_weights_count_as_copies():
    copies = FRAME.loc[FRAME.index.repeat(FRAME.copies)]
    copies["id"] = 10 * copies.id + copies.groupby(level=0).cumcount()
    asked = {"lags": 1, "facts": "grid", "by": "sex", "zeros": ZEROS}
    weighted = values(panel(FRAME, "y", person_weight="copies").describe(**asked), "sex")
    pd.testing.assert_series_equal(weighted, values(panel(copies, "y").describe(**asked), "sex"))


def test_densities_are_histograms_on_one_grid():
    found = panel(FRAME, "y").describe(facts="mean", by="sex", zeros=ZEROS).densities(2, of="arc")
    later = PAY.shift(-2, axis=1)
    arcs = 2 * (later - PAY) / (later + PAY)
    for sex, rows in found.groupby("sex"):
        own = arcs[(arcs.index % 2 == 1) == (sex == "f")].stack().dropna()
        width = rows["at"].diff().mean()
        edges = np.append(rows["at"] - width / 2, 2 + width / 2)
        np.testing.assert_allclose(rows["value"], np.histogram(own, edges, density=True)[0])
        np.testing.assert_allclose(
            rows["normal"], scipy.stats.norm.pdf(rows["at"], own.mean(), own.std(ddof=0))
        )
    assert found["at"].value_counts().eq(2).all()


def test_one_group_of_everyone_has_the_pooled_errors():
    """Groups multiply the first stage's term out, where pooled facts add it to each influence."""
    data = panel(FRAME, "y", cluster="home", person_weight="copies").residualize("x + C(time)")
    names = ["mean_arc", "kurt", "p10", "crow_change", "gini", "top_10", "pareto_10", "within_20"]
    names += ["sd_permanent", "leaver_rank", "retention", "cov", "future_rank"]
    pooled = data.describe(1, facts=names, zeros=ZEROS).tidy()
    grouped = data.describe(1, facts=names, zeros=ZEROS, by="everyone").tidy()
    columns = ["value", "std_error", "n", "lower", "upper"]
    of_quantiles = pooled["fact"].str.startswith(("crow", "p10"))  # their bandwidths differ
    pd.testing.assert_frame_equal(grouped[~of_quantiles][columns], pooled[~of_quantiles][columns])
    np.testing.assert_allclose(grouped["std_error"], pooled["std_error"], rtol=0.1)


def test_errors_of_concentration_are_the_jackknife_s():
    frame = register(240, 3)
    names = ["gini", "top_10", "mean_level"]

    def by_hand(rows):
        y = rows.y[rows.sex == "f"]
        return [*map(of_earnings(y).get, names[:2]), np.exp(y).mean()]

    without = np.array([by_hand(frame[frame.home != home]) for home in range(80)])
    found = values(
        panel(frame, "y", cluster="home").describe(facts=names, by="sex"), "sex", column="std_error"
    )
    np.testing.assert_allclose(found["f"], np.sqrt(79 * without.var(axis=0)), rtol=0.08)


def test_a_register_on_disk_has_the_same_facts_and_exact_percentiles(tmp_path, monkeypatch):
    frame = register(3000, 4)
    asked = {"lags": 1, "facts": "grid", "by": ["time", "sex"], "zeros": ZEROS}
    exact = panel(frame, "y", person_weight="copies").describe(**asked).tidy()
    for year, rows in frame.groupby("time"):
        rows.to_parquet(tmp_path / f"{year}.parquet")
    monkeypatch.setattr("jaxcov.people.register.opening.budget", lambda: 1)
    monkeypatch.setattr("jaxcov.people.register.workspace._MOST_CELLS", 4000)
    parts = jaxcov.read_panel(tmp_path, id="id", time="time", y="y", person_weight="copies")
    pd.testing.assert_frame_equal(parts.describe(**asked).tidy(), exact, rtol=1e-6, atol=1e-7)

    monkeypatch.setattr(summary, "MOST_EXACT", 0)
    monkeypatch.setattr(summarising, "_BINS_IN_ALL", 0)
    binned = parts.describe(**asked)
    assert "ranks come from 512 fine bins" in str(binned)
    gap = (binned.tidy()["value"] - exact["value"]).abs()
    of_ranks = exact["fact"].str.startswith(("gini", "future_rank"))
    assert gap[~of_ranks].max() < 1e-9
    assert (gap < 0.05 * exact["std_error"])[of_ranks].all()


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"facts": "ginni"}, "Did you mean 'gini'"),
        ({"facts": "p0"}, "between 0 and 100"),
        ({"facts": "p100"}, "no fact 'p100'"),
        ({"facts": "gini_change"}, "not of their changes"),
        ({"facts": "p10[1]"}, "takes no lag"),
        ({"facts": "p10_change[9]"}, "9 periods apart"),
        ({"facts": "p10_change[0]"}, "at least 1"),
        ({"facts": []}, "between 1 and 400"),
        ({"facts": "mean", "window": 3}, "window_transitory"),
        ({"facts": "mean", "lags": 2, "ranks": 20}, "current_rank"),
        ({"by": "rank", "ranks": [90, 50]}, "rising order"),
        ({"facts": "share_zero", "zeros": "pay"}, "not a condition"),
        ({"facts": "top_2", "suppress_below": 5}, "choose the per cent"),
    ],
)
def test_refusals(asked, words):
    with pytest.raises(jaxcov.JaxcovError, match=words):
        panel(FRAME, "y").describe(**asked)


@pytest.mark.expects("not_logged")
def test_concentration_needs_logs():
    data = panel(FRAME.assign(y=1000 * np.exp(FRAME.y)), "y", accept="not_logged")
    with pytest.raises(jaxcov.JaxcovError, match="too large to be in logs"):
        data.describe(facts="gini")


@pytest.mark.slow
def test_intervals_cover_in_crossed_groups_after_a_first_stage():
    names = ["mean", "sd", "p10", "p50", "p90_p10", "gini", "top_10", "pareto_10", "p90_change[1]"]
    names += ["sd_arc[1]", "p50_permanent", "share_zero", "future_rank[1]"]

    def table(people, seed):
        data = panel(register(people, 3, seed), "y").residualize("x + C(time)")
        facts = data.describe(facts=names, by=["time", "sex"], zeros=ZEROS)
        return facts.tidy().set_index(["time", "sex", "fact"])

    tables = pd.concat({seed: table(1500, seed) for seed in range(150)}, names=["seed"])
    by_row = tables.groupby(["time", "sex", "fact"])["value"]
    truth = by_row.transform("mean")
    covered = (tables["lower"] <= truth) & (truth <= tables["upper"])
    coverage = covered.groupby("fact").mean()
    ratio = (tables["std_error"] ** 2 / by_row.transform("var")).groupby("fact").mean() ** 0.5
    # The error of a mean rank takes the ranks as known, which is cautious.
    assert coverage.drop("future_rank[1]").between(0.915, 0.985).all()
    assert ratio.drop("future_rank[1]").between(0.88, 1.15).all()
    assert coverage["future_rank[1]"] > 0.94
