"""Facts against plain pandas and SciPy, and their errors against repeated samples."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from drawn import autoregression, long, panel, wages

import jaxcov
from jaxcov.cli import main
from jaxcov.facts import summary

pytestmark = pytest.mark.expects("suppressed")


def skewed(people=600, periods=7, seed=0):
    random = np.random.default_rng(seed)
    jumps = (random.uniform(size=(people, periods)) < 0.2) * random.normal(
        -0.3, 0.4, (people, periods)
    )
    x = random.exponential(size=(people, periods))
    y = random.normal(0, 0.4, (people, 1)) + autoregression(jumps, 0.8)
    y += random.normal(0, 0.1, y.shape) * (1 + x)
    y[random.uniform(size=y.shape) < 0.15] = np.nan
    frame = long(y=y, x=x, wt=random.integers(1, 4, y.shape))
    return frame.assign(
        h=frame.time - 2000 + frame.id % 3, home=frame.id // 2, copies=1 + frame.id % 3
    )


FRAME = skewed()
WIDE = FRAME.pivot(index="id", columns="time", values="y")


def values(facts, *keys):
    return facts.tidy().set_index([*keys, "fact"])["value"]


def of_changes(d, lag):
    q = dict(
        zip(
            (2.5, 10, 25, 50, 75, 90, 97.5),
            np.percentile(d, [2.5, 10, 25, 50, 75, 90, 97.5], method="averaged_inverted_cdf"),
            strict=True,
        )
    )
    found = {
        "var_change": d.var(),
        "skew_change": scipy.stats.skew(d),
        "within_20": np.mean(abs(d) < 0.2),
    }
    found["kurt_change"] = scipy.stats.kurtosis(d, fisher=False)
    found["kelley_change"] = (q[90] + q[10] - 2 * q[50]) / (q[90] - q[10])
    found["crow_change"] = (q[97.5] - q[2.5]) / (q[75] - q[25])
    return pd.Series(found).add_suffix(f"[{lag}]")


def test_pooled_facts_from_their_definitions():
    found = values(panel(FRAME, "y").describe([1, 3]))
    expected = of_changes(WIDE.diff(3, axis=1).stack().dropna().to_numpy(), 3)
    ranks, twice = (WIDE.rank() - 0.5) / WIDE.count(), WIDE[WIDE.count(axis=1) > 1]
    expected["var"] = WIDE.stack().var(ddof=0)
    expected["rank_corr[3]"] = ranks.stack().corr(ranks.shift(3, axis=1).stack())
    expected["window_transitory"] = twice.var(axis=1).mean()
    expected["window_permanent"] = twice.mean(axis=1).var() - (twice.sem(axis=1) ** 2).mean()
    np.testing.assert_allclose(found[expected.index], expected, rtol=1e-9)
    assert found[["no_earnings", "no_earnings_again"]].to_list() == pytest.approx(
        [0.15] * 2, abs=0.05
    )


@pytest.mark.parametrize("by", ["time", "experience", "cohort", "rank"])
def test_facts_by_group(by):
    frame = FRAME.assign(d=-FRAME.groupby("id").y.diff(-1), experience=FRAME.h)
    recent = frame.groupby("id").y.transform(lambda y: y.shift().rolling(5, 1).mean())
    waves = recent.where(frame.y.notna()).groupby(frame.time)
    frame["rank"] = 1 + np.floor(10 * (waves.rank() - 0.5) / waves.transform("count"))
    frame["cohort"] = frame.time - frame.h
    found = values(panel(FRAME, "y", experience="h").describe(1, by=by), by)
    for label, rows in frame.dropna(subset="d").groupby(by):
        expected = of_changes(rows.d.to_numpy(), 1)
        np.testing.assert_allclose(found[label][expected.index], expected, rtol=1e-9)


def test_a_moving_window():
    found = values(panel(FRAME, "y").describe(by="time", window=3), "time")
    assert found[2002, "window_transitory"] == pytest.approx(
        WIDE.loc[:, 2002:2004].var(axis=1).mean()
    )
    assert (2005, "window_transitory") not in found


def test_weights_count_as_copies():
    copies = FRAME.loc[FRAME.index.repeat(FRAME.copies)]
    copies["id"] = 10 * copies.id + copies.groupby(level=0).cumcount()
    weighted = values(panel(FRAME, "y", person_weight="copies").describe()).drop("window_permanent")
    pd.testing.assert_series_equal(weighted, values(panel(copies, "y").describe())[weighted.index])
    d = FRAME.assign(d=FRAME.groupby("id").y.diff()).dropna(subset="d")
    expected = of_changes(d.d.to_numpy().repeat(d.wt), 1)
    found = values(panel(FRAME, "y", period_weight="wt").describe(1))
    np.testing.assert_allclose(found[expected.index], expected, rtol=1e-9)


@pytest.mark.slow
def test_errors_are_the_spread_over_samples():
    """With clusters of twins, and a first stage whose control also moves the variance."""

    def facts(seed):
        frame = skewed(700, seed=seed)
        twins = pd.concat([frame, frame.assign(id=frame.id + 1000)]).assign(
            home=lambda f: f.id % 1000
        )
        return (
            panel(twins, "y", cluster="home").residualize("x").describe(1).tidy().set_index("fact")
        )

    tables = [facts(seed) for seed in range(120)]
    estimates, errors = (
        pd.concat([t[c] for t in tables], axis=1, ignore_index=True) for c in ("value", "std_error")
    )
    assert ((errors**2).mean(axis=1) ** 0.5 / estimates.std(axis=1)).between(0.8, 1.25).all()
    covered = estimates.sub(estimates.mean(axis=1), axis=0).abs() < 1.96 * errors
    assert 0.925 < covered.mean(axis=None) < 0.975


@pytest.mark.expects("stray_value")
def test_the_first_stage_enters_the_errors():
    """Residuals that keep a skewed control, so that their shape moves with its coefficient."""
    data = panel(FRAME.assign(y=FRAME.y + 0.3 * FRAME.x**2), "y", accept="stray_value")
    data = data.residualize("x")
    facts, ignoring = (
        data.describe(1),
        panel(data.to_frame(), "y", accept="stray_value").describe(1),
    )
    own, drawn, ignored = (
        f.tidy().set_index("fact")["std_error"] for f in (facts, facts.bootstrap(200), ignoring)
    )
    moved = ["within_20[1]", "within_50[1]", "rank_corr[1]"]
    assert (own / drawn)[moved].between(0.8, 1.25).all()
    assert ((ignored / drawn)[moved] < 0.75).all()


def test_bins_and_blocks_give_the_same_facts(tmp_path, monkeypatch):
    frame = skewed(4000)
    exact = panel(frame, "y", cluster="home").describe(by="time").tidy()
    for year, rows in frame.groupby("time"):
        rows.to_parquet(tmp_path / f"{year}.parquet")
    monkeypatch.setattr("jaxcov.people.register.opening.budget", lambda: 1)
    monkeypatch.setattr("jaxcov.people.register.workspace._MOST_CELLS", 5000)
    parts = jaxcov.read_panel(tmp_path, id="id", time="time", y="y", cluster="home")
    pd.testing.assert_frame_equal(parts.describe(by="time").tidy(), exact, rtol=1e-6, atol=1e-7)
    monkeypatch.setattr(summary, "MOST_EXACT", 0)
    binned = parts.describe(by="time")
    assert (
        (binned.tidy()["value"] - exact["value"]).abs() <= 0.1 * exact["std_error"] + 1e-9
    ).all()
    assert "fine bins" in str(binned)


def test_transitions_and_retention():
    facts, fifths = (
        panel(FRAME, "y").describe(),
        1 + np.floor(5 * (WIDE.rank() - 0.5) / WIDE.count()),
    )
    expected = pd.crosstab(fifths.shift(2, axis=1).stack(), fifths.stack(), normalize="index")
    found = facts.transitions(2).pivot(index="origin", columns="destination", values="value")
    np.testing.assert_allclose(found, expected)
    stays = (WIDE.notna() & WIDE.shift(-1, axis=1).notna()).sum() / WIDE.count()
    np.testing.assert_allclose(facts.retention()["value"], stays[:-1])


def test_the_attrition_test_keeps_its_size_and_has_power():
    def p_value(seed, tilt):
        random = np.random.default_rng(seed)
        y = random.normal(size=(500, 1)) + random.normal(size=(500, 5))
        stays = random.uniform(size=(500, 4)) > 0.15 - tilt * np.tanh(y[:, :4])
        y[:, 1:][~stays.cumprod(axis=1).astype(bool)] = np.nan
        return panel(long(y=y), "y").describe(1).attrition_test().p_value

    assert 0.02 < np.mean([p_value(seed, 0) < 0.05 for seed in range(200)]) < 0.09
    assert p_value(0, 0.1) < 0.001


def test_persistence_is_the_slope_of_each_quantile():
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 30_000)
    y = 0.7 * x + (1 + 0.4 * x) * 0.3 * random.normal(size=len(x))
    found = panel(long(y=np.column_stack([x, y])), "y").describe().persistence()
    gaps = (found["value"] - 0.7 - 0.12 * scipy.stats.norm.ppf(found["quantile"])) / found[
        "std_error"
    ]
    assert gaps.abs().max() < 3.5
    assert 0.5 < (gaps**2).mean() ** 0.5 < 1.6


def test_suppression_leaves_no_small_row():
    facts = panel(FRAME, "y", experience="h").describe(by="experience", suppress_below=20)
    assert facts.tidy()["n"].min() >= 20
    assert facts.to_dict()["n_people"] < 600


def test_several_variables_are_described_apart():
    frame = wages(gaps=0.1)
    both, alone = (panel(frame, y).residualize("x").describe().tidy() for y in ("wh", "h"))
    pd.testing.assert_frame_equal(
        both[both.pop("variable") == "h"].reset_index(drop=True), alone, rtol=1e-6
    )


def test_the_command_writes_tables_and_figures(tmp_path, capsys):
    flags = ["example:wagepan", "--by", "time", "--lag", "2", "--out", str(tmp_path), "--json"]
    assert main(["describe", *flags]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert list(printed["std_errors"]["var_change[2]"]) == [str(y) for y in range(1980, 1986)]
    assert {path.stem for path in tmp_path.glob("*.png")} == {"facts", "density", "persistence"}
    for flags, words in [
        ("--lag=9", "9 periods apart"),
        ("--by=age", "experience"),
        ("--window=20", "spans 8"),
    ]:
        assert main(["describe", "example:wagepan", flags]) == 2
        assert words in capsys.readouterr().err
