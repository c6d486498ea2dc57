"""Groups by columns, groups that describe a change, and splits."""

import json

import numpy as np
import pandas as pd
import pytest
from drawn import long, panel

import jaxcov
from jaxcov.cli import main


def jobs(people=400, periods=6):
    random = np.random.default_rng(0)
    moved = random.uniform(size=(people, periods)) < 0.25
    y = (random.normal(0, 0.2, moved.shape) * (1 + moved)).cumsum(axis=1)
    frame = long(y=y, moved=1 * moved, firm=moved.cumsum(axis=1) % 3)
    frame["firm_name"] = "firm " + frame.firm.astype(str)
    frame["region"] = random.choice(["a,b", "c", None], len(frame))
    return frame.assign(age=25 + frame.id % 7 + frame.time - 2000, sex=frame.id % 2)


FRAME = jobs()


def variances(lag, *keys):
    change = FRAME.groupby("id").y.shift(-lag) - FRAME.y
    return change.groupby(list(keys)).var(ddof=0).dropna().to_numpy()


def found(lag, by):
    return panel(FRAME, "y").describe(lag, facts="var_change", by=by).tidy()


@pytest.mark.parametrize(
    "by",
    [
        "changed(firm)",
        "changed(firm_name)",
        "later(moved)",
        "firm != lag(firm)",
        "firm != previous(firm)",
        "firm != lag(firm, -1)",
    ],
)
def test_every_move_counts(by):
    table = found(1, by)
    assert table[by].tolist() == [0, 1]
    np.testing.assert_allclose(table["value"], variances(1, FRAME.groupby("id").moved.shift(-1)))


def test_a_longer_change_compares_its_own_ends():
    differs = FRAME.groupby("id").firm.shift(-3) != FRAME.firm
    table = found(3, ["changed(firm)", "sex"])
    np.testing.assert_allclose(table["value"], variances(3, differs, FRAME.sex))


def test_a_column_or_an_expression_is_read_at_the_earlier_date():
    table = found(2, ["age // 5 * 5", "region", "moved"])
    expected = variances(2, FRAME.age // 5 * 5, FRAME.region, FRAME.moved)
    np.testing.assert_allclose(table["value"], expected)
    assert table["age // 5 * 5"].unique().tolist() == [25, 30]


def test_the_usual_facts_of_movers_are_those_of_changes():
    facts = panel(FRAME, "y").describe(1, by="changed(firm)")
    assert facts.tidy()["fact"].str.endswith("[1]").all()
    moves = facts.transitions().query("origin == destination").groupby("changed(firm)")["value"]
    assert moves.mean()[1] < moves.mean()[0]


def test_the_bootstrap_keeps_people_in_their_groups():
    facts = panel(FRAME, "y").describe(1, facts=["var_change", "p90_change"], by="changed(firm)")
    ratio = facts.bootstrap(100).tidy()["std_error"] / facts.tidy()["std_error"]
    assert ratio.between(0.7, 1.4).all()


def test_a_split_has_a_first_stage_and_ranks_for_each_group():
    data = panel(FRAME, "y").residualize("age")
    asked = {"lags": 1, "facts": ["gini", "future_rank"], "by": "time"}
    table = data.describe(**asked, split="sex").tidy()
    alone = panel(FRAME[FRAME.sex == 1], "y").residualize("age").describe(**asked).tidy()
    pd.testing.assert_frame_equal(table[table.pop("sex") == "1"].reset_index(drop=True), alone)


def test_the_command(tmp_path, capsys):
    FRAME.rename(columns={"time": "year"}).to_csv(tmp_path / "jobs.csv")

    def run(*flags):
        names = ["--id", "id", "--time", "year", "--y", "y", "--lag", "1", "--json"]
        assert main(["describe", str(tmp_path / "jobs.csv"), *names, *flags]) == 0
        printed = capsys.readouterr()
        return json.loads(printed.out), printed.err

    out = tmp_path / "out"
    record, _ = run(*f"--fact p50 --by year --by region --split sex --out {out}".split())
    rows = FRAME.query("sex == 1 and time == 2003")
    medians = record["groups"]["1"]["facts"]["p50"]
    assert medians["2003,c"] == pytest.approx(rows.y[rows.region == "c"].median())
    assert medians["2003,a\\,b"] == pytest.approx(rows.y[rows.region == "a,b"].median())
    assert "no 'region' are in no group" in str(record["groups"]["1"]["notes"])
    assert {"facts.csv", "densities.csv", "facts.pdf"} <= {path.name for path in out.iterdir()}
    assert "give it to --by" in run("--if", "firm != lag(firm)", "--fact", "var_change")[1]


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"by": "sax"}, "Did you mean 'sex'.*current_rank"),
        ({"by": "y"}, "too many for groups"),
        ({"by": ["id", "id + 1"]}, "limit is 65,536"),
        ({"by": ["sex", "sex"]}, "twice"),
        ({"by": "value"}, "capitals"),
        ({"by": "changed(firm)", "facts": "gini"}, "no meaning"),
        ({"by": "sex", "split": "sex"}, "another column"),
        ({"split": "sex", "suppress_below": 10}, "trimmed apart"),
    ],
)
def test_refusals(asked, words):
    with pytest.raises(jaxcov.JaxcovError, match=words):
        panel(FRAME, "y").describe(**asked)
