"""Facts and profiles that may leave a data centre, and facts with ties and outliers."""

import numpy as np
import pandas as pd
import pytest
from reference import made_up_frame

import jaxcov
from jaxcov.cli import main
from jaxcov.facts import summary
from jaxcov.facts.complements import with_complements

NAMES = {"id": "id", "time": "time", "y": "y"}


def values(facts):
    return facts.tidy().set_index("fact")["value"]


def test_no_transition_is_of_a_few_people(wagepan):
    everyone = wagepan.describe(1, by="time").transitions()
    assert (np.isclose(everyone["value"] * everyone["n"], 1)).any()
    assert wagepan.describe(1, by="time", suppress_below=20).transitions().empty
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 3))).add_prefix("y")
    shown = jaxcov.Panel(noise, wide=True, y="y").describe(1, by="time", suppress_below=20)
    table = shown.transitions()
    assert len(table) == 50
    assert (table["value"] * table["n"]).min() >= 20


def test_shares_that_differ_by_a_few_people_are_withheld():
    change = np.r_[np.full(100, 0.05), np.full(3, 0.15), np.linspace(0.6, 2, 100)]
    start = np.random.default_rng(0).normal(size=len(change))
    panel = jaxcov.Panel(pd.DataFrame({"y1": start, "y2": start + change}), wide=True, y="y")
    assert "within_20[1]" in values(panel.describe(1))
    facts = panel.describe(1, suppress_below=20)
    assert not values(facts).filter(like="within").size
    assert "var_change[1]" in values(facts)
    assert "within_10[1], within_20[1]" in str(facts)


def test_one_withheld_group_does_not_follow_from_the_pooled_fact():
    counts = np.array([3, 50, 40, 0])
    few = (counts > 0) & (counts < 20)
    assert with_complements(few, counts, few).tolist() == [True, False, True, False]
    assert not with_complements(few[1:], counts[1:], few[1:]).any()


def test_a_fact_that_the_trim_distorts_is_withheld_and_the_cost_is_told():
    frame = made_up_frame(600, range(2000, 2008), (2000,), holes=0.3)
    panel = jaxcov.Panel(frame, **NAMES)
    with pytest.warns(jaxcov.JaxcovWarning, match=r"\d+% to \d+% of the observations"):
        facts = panel.describe(1, suppress_below=20)
    shown, whole = facts.tidy().set_index("fact"), values(panel.describe(1))
    assert "no_earnings" not in shown.index
    assert "no_earnings" in str(facts).partition("moved them")[2]
    assert len(shown) > 5
    assert ((shown["value"] - whole[shown.index]).abs() <= shown["std_error"]).all()


def test_a_suppressed_report_leaves_nothing_of_an_earlier_one(tmp_path):
    def describe(flags):
        return main(f"describe example:wagepan --lag 1 --out {tmp_path} {flags}".split())

    (tmp_path / "notes.txt").write_text("mine")
    assert describe("--by time") == 0
    assert {"facts.png", "persistence.csv"} <= {path.name for path in tmp_path.iterdir()}
    assert describe("--suppress-below 50") == 0
    left = {path.name for path in tmp_path.iterdir()}
    assert "notes.txt" in left
    assert not {name for name in left if name.startswith(("facts.p", "persistence"))}
    (tmp_path / "facts.png").write_text("mine")
    assert describe("--by time") == 2
    assert (tmp_path / "facts.png").read_text() == "mine"


def test_a_suppressed_profile_has_no_small_row_and_no_rare_category(capsys):
    controls = "C(year) + C(educ) + black + exper"
    panel = jaxcov.read_panel("example:wagepan", experience="exper", controls=controls)
    assert panel.mean_profile()["n"].min() < 20 <= panel.mean_profile(suppress_below=20)["n"].min()
    table = panel.first_stage(suppress_below=20).set_index("term")["estimate"]
    hidden = table.index[table.isna()]
    assert set(hidden.str.partition("[").get_level_values(0)) == {"Intercept", "C(educ)"}
    assert table.filter(like="educ").isna().all()
    assert table["black"] == pytest.approx(
        panel.first_stage().set_index("term")["estimate"]["black"]
    )
    flags = ["--experience", "exper", "--controls", controls, "--suppress-below", "20"]
    assert main(["profile", "example:wagepan", *flags]) == 0
    assert "nothing rests on fewer than 20" in capsys.readouterr().out


def test_a_rare_cell_of_an_interaction_is_found(wagepan_frame):
    men = wagepan_frame.nr.unique()
    a, b = wagepan_frame.nr.isin(men[3:300]), wagepan_frame.nr.isin(men[200:])
    panel = jaxcov.Panel(wagepan_frame.assign(a=a, b=b), id="nr", time="year", y="lwage")
    assert panel.residualize("C(a) + C(b)").first_stage(suppress_below=20).notna().all(axis=None)
    crossed = panel.residualize("C(a) * C(b)").first_stage(suppress_below=20)
    assert crossed["estimate"].isna().all()


@pytest.mark.expects("top_coded")
@pytest.mark.parametrize("binned", [False, True])
def test_ties_are_shared_between_quintiles_as_if_broken_at_random(monkeypatch, binned):
    if binned:
        monkeypatch.setattr(summary, "MOST_EXACT", 0)
    random = np.random.default_rng(0)
    y = np.minimum(random.normal(size=(40_000, 1)) + random.normal(size=(40_000, 2)) / 2, 0.1)

    def matrix(y):
        panel = jaxcov.Panel(pd.DataFrame(y).add_prefix("y"), wide=True, y="y", accept="top_coded")
        return panel.describe(1).transitions().pivot(index="origin", columns="destination")["value"]

    found = matrix(y)
    np.testing.assert_allclose(found.sum(axis=0), 1, atol=1e-3)
    monkeypatch.undo()
    np.testing.assert_allclose(found, matrix(y + 1e-9 * random.random(y.shape)), atol=0.02)


@pytest.mark.expects("stray_value")
def test_one_huge_value_leaves_binned_quantiles_and_ranks_alone(monkeypatch):
    frame = made_up_frame(5000, range(2000, 2004), (2000,), holes=0)
    frame.loc[frame.index[7], "y"] = 1e9
    panel = jaxcov.Panel(frame, **NAMES, accept="stray_value")
    exact = values(panel.describe(1))
    monkeypatch.setattr(summary, "MOST_EXACT", 0)
    names = ["kelley_change[1]", "crow_change[1]", "rank_corr[1]"]
    np.testing.assert_allclose(values(panel.describe(1))[names], exact[names], atol=2e-3, rtol=2e-3)
