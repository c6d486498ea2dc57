"""Weights that vary, families that change, longer changes, and parts of a panel."""

import json

import numpy as np
import pandas as pd
import pytest
from drawn import long, panel

import jaxcov
from jaxcov.cli import main
from jaxcov.inference.refitting import Resampling
from jaxcov.inference.resampling import draw_counts
from jaxcov.runtime.batch import Execution
from jaxcov.runtime.precision import in_float64

pytestmark = pytest.mark.expects("at_bound", "far_from_normal")
RANDOM = np.random.default_rng(0)
Y = RANDOM.normal(size=(120, 1)) + RANDOM.normal(size=(120, 7)).cumsum(axis=1) * 0.4
FRAME = long(
    y=Y + RANDOM.normal(size=Y.shape),
    x=RANDOM.normal(size=Y.shape),
    wt=RANDOM.uniform(1, 3, Y.shape),
)
FRAME = FRAME[(FRAME.time != 2004) & (RANDOM.uniform(size=len(FRAME)) > 0.1)]
FRAME = FRAME.assign(h=FRAME.time - 2000 + FRAME.id % 2, school=10 + FRAME.id % 7)
OPTIONS = [{}, {"differences": True}, {"differences": True, "span": 2}]


@pytest.mark.parametrize("span", [None, 2, 3])
def test_a_moment_takes_the_weight_of_its_later_date(span):
    y, weights = (FRAME.pivot(index="id", columns="time", values=c) for c in ("y", "wt"))
    if span:
        y = (y - y.rename(columns=lambda year: year + span)).dropna(axis=1, how="all")
    found = (
        panel(FRAME, "y", period_weight="wt").moments(differences=bool(span), span=span).to_frame()
    )
    assert len(found) == y.shape[1] * (y.shape[1] + 1) / 2
    for s, t, value in found[["s", "t", "value"]].itertuples(index=False):
        both = (y[s] * y[t]).notna()
        assert value == pytest.approx(
            np.cov(y[s][both], y[t][both], aweights=weights[t][both])[0, 1]
        )


@pytest.mark.parametrize("options", OPTIONS)
def test_a_replicate_is_the_panel_with_people_repeated(options):
    def moments(frame):
        return (
            panel(frame, "y", period_weight="wt", experience="h")
            .residualize("x")
            .moments(**options)
        )

    result = jaxcov.fit("permanent-transitory", moments(FRAME), weights="diagonal")
    job = result._findings.refitter.bootstrap_job(Resampling(2, 0, Execution())).data
    target = in_float64(job.targets)(np.zeros(1, np.uint32), np.array(1))
    counts = np.asarray(in_float64(draw_counts)(np.array(0), np.array(0), 120), int)
    rows = FRAME.loc[FRAME.index.repeat(counts[FRAME.id])]
    again = moments(rows.assign(id=10 * rows.id + rows.groupby(level=0).cumcount()))
    np.testing.assert_allclose(target.values[0], again.values, atol=1e-10)
    np.testing.assert_allclose(target.root[0], 1 / again.std_errors, rtol=1e-7)


def test_longer_changes_are_fitted_saved_and_simulated(tmp_path):
    true = {"var_alpha": 0.1, "var_walk": 0.03, "var_transitory": 0.05, "ma[1]": 0.3}
    data = jaxcov.simulate("permanent-transitory", true, people=20_000, periods=8)
    data.moments(differences=3).save(tmp_path / "m.txt", omega=True)
    table = jaxcov.fit("permanent-transitory", jaxcov.read_moments(tmp_path / "m.txt")).tidy()
    assert (
        (table.estimate - pd.Series(true)).abs().dropna() < 3.5 * table.std_error.sort_index()
    ).all()
    taken = {"differences": True, "span": 3}
    study = jaxcov.montecarlo(
        "permanent-transitory", true, people=2000, periods=8, moments=taken, replicates=30
    )
    assert (study.tidy().eval("abs(bias) < 4 * bias_error")).all()
    with pytest.raises(jaxcov.JaxcovError, match="20 periods apart"):
        data.moments(differences=True, span=20)


def test_families_that_change():
    # 1 and 2 share a home, then 2 and 3 do. 4 has the number that was 1's in another year.
    homes = np.array([[7, 5], [7, 6], [8, 6], [9, 7]])
    frame = long(y=RANDOM.normal(size=homes.shape), home=homes)
    with pytest.raises(jaxcov.JaxcovError, match="cluster_rule"):
        panel(frame, "y", cluster="home")
    for rule, expected in [("first", [0, 0, 1, 2]), ("linked", [0, 0, 0, 1])]:
        found = panel(frame, "y", cluster="home", cluster_rule=rule).to_frame()
        assert found.groupby("id")["cluster"].first().to_list() == expected


def test_steps_by_person():
    chosen = jaxcov.Selection(FRAME, id="id", time="time")
    people = FRAME.groupby("id")["x"]
    earlier = FRAME[["id", "time"]].merge(FRAME.assign(time=FRAME.time + 2), how="left")["x"]
    expected = {f"person_{n}(x)": people.transform(n) for n in ("first", "last", "mean", "min")}
    for text, column in (expected | {"lag(x, 2)": earlier}).items():
        np.testing.assert_allclose(chosen.define("z", text).to_frame()["z"], column)
    clipped = FRAME.groupby("time")["x"].transform(lambda x: x.clip(*x.quantile([0.1, 0.95])))
    np.testing.assert_allclose(chosen.winsorize("x", low=0.1, high=0.05).to_frame()["x"], clipped)


def test_conditions_and_expressions_select_as_pandas_does():
    data = panel(FRAME, "y").residualize("x")
    parts = {"school > 12 and time >= 2001": data.where("school > 12 & time >= 2001")}
    parts["school >= 14"] = data.split("school >= 14")["1"]
    for text, part in parts.items():
        expected = panel(FRAME.query(text), "y").residualize("x")
        pd.testing.assert_frame_equal(part.to_frame(), expected.to_frame())


@pytest.mark.slow
def test_a_tiny_group_does_not_stop_the_others(tmp_path, capsys):
    FRAME.assign(kind=np.where(FRAME.id == 0, "lone", FRAME.id % 2)).to_csv(tmp_path / "p.csv")
    flags = "--id id --time time --y y --model sty --split kind --compare rho --json --include cov"
    where = ["--if", "school < 16", "--out", str(tmp_path / "out")]
    assert main(["fit", str(tmp_path / "p.csv"), *flags.split(), *where]) == 3
    printed = capsys.readouterr()
    found = json.loads(printed.out)
    assert "In group kind = lone" in printed.err
    assert list(found["groups"]) == ["0", "1"]
    assert (
        found["groups"]["0"]["n_people"]
        == FRAME.query("school < 16 and id % 2 == 0").id.nunique() - 1
    )
    assert "rho" in found["groups"]["0"]["cov"]
    assert (tmp_path / "out" / "2-kind-1" / "decomposition.csv").exists()
    assert "kind = 1" in (tmp_path / "out" / "table.tex").read_text()
