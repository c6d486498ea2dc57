import numpy as np
import pandas as pd
import pytest

from jaxcov import JaxcovError, Panel, read_panel
from jaxcov.api.panel import panel_of
from jaxcov.people.origin import source_of
from jaxcov.tables.reading.formats import read_table

NAN = np.nan
WAGEPAN = read_table("example:wagepan").reset_index(drop=True)


def small(times=(2000, 2001, 2003), **columns):
    n = len(times)
    y = np.random.default_rng(0).normal(size=2 * n)
    return pd.DataFrame({"id": np.repeat([1, 2], n), "t": [*times] * 2, "y": y, **columns})


def panel(frame, **options):
    return Panel(frame, id="id", time="t", y="y", **options)


def said(result, code):
    return " ".join(notice.message for notice in result.notices if notice.code == code)


def test_the_example_is_the_pivoted_file():
    example = read_panel("example:wagepan")
    wide = WAGEPAN.pivot(index="nr", columns="year", values="lwage")
    np.testing.assert_array_equal(example._histories.y, wide)
    assert (
        repr(example)
        == "Panel of 545 people in 8 waves, 1980 to 1987: 4,360 observations, balanced"
    )


def test_row_order_and_the_spelling_of_ids_change_nothing():
    shuffled = WAGEPAN.sample(frac=1, random_state=0)
    shuffled["nr"] = "p" + shuffled["nr"].astype(str)
    options = {"id": "nr", "time": "year", "y": "lwage", "experience": "exper"}
    one, other = (Panel(f, **options).residualize("hours").to_frame() for f in (WAGEPAN, shuffled))
    pd.testing.assert_frame_equal(one.drop(columns="id"), other.drop(columns="id"))


def test_later_edits_to_the_frame_do_not_reach_the_panel():
    frame = small(x=[1.0, 2, 4, 8, 9, 3])
    first = panel(frame)
    before = first.residualize("x").to_frame()
    frame.loc[0, ["x", "y"]] = 99.0
    pd.testing.assert_frame_equal(first.residualize("x").to_frame(), before)


def test_every_row_is_kept_or_counted():
    frame = small(id=[1, 1, NAN, 2, 3, 3], y=[1, NAN, 2, NAN, 3, 4])
    result = panel(frame)
    assert result.n_observations == 3
    assert "1 row with no 'id'" in said(result, "dropped")
    assert "2 rows with no 'y', and with them 1 person" in said(result, "dropped")
    assert result._histories.ids.tolist() == [1, 3]


def test_without_experience_everyone_enters_in_the_first_wave_with_earnings():
    histories = panel(small(y=[NAN, 1, 2, NAN, NAN, 3]))._histories
    assert (histories.waves.tolist(), histories.entry.tolist()) == ([2001, 2003], [2001, 2001])


def test_entry_is_dated_before_earlier_rows_are_left_out():
    result = panel(small(age=[19, 20, 22, 30, 31, 33]), experience="age", entry_age=20)
    assert result._histories.entry.tolist() == [2001, 1990]
    assert result._histories.experience is None
    assert "1 row from before entry" in said(result, "dropped")


def test_entry_prefers_reports_that_come_with_earnings():
    frame = small(y=[NAN, 1, 2, NAN, 3, 5], h=[9, 4, 6, 2, NAN, NAN])
    result = panel(frame, experience="h")
    assert result._histories.entry.tolist() == [1997, 1998]
    assert "2 rows" in said(result, "experience_filled")


def test_irregular_and_fractional_reports_are_kept_as_given():
    reports = [2.5, 3.5, 5.5, 4, 4, 8]
    result = panel(small(h=reports), experience="h")
    assert result._histories.entry.tolist() == [1998, 1996]
    assert result.to_frame()["experience"].tolist() == reports
    assert "of 1 person stalls" in said(result, "irregular_experience")


QUARTERS = ["2000Q3", "2000Q4", "2001Q1", "2001Q2", "2001Q3"]


@pytest.mark.parametrize(
    ("reports", "converted"),
    [([6, 7, 8, 9, 10], False), ([1.5, 1.75, 2, 2.25, 2.5], True), ([1, 1, 2, 2, 2], True)],
)
def test_experience_on_a_quarterly_panel(reports, converted):
    result = panel(small(QUARTERS, h=reports * 2), experience="h")
    assert result._histories.entry.tolist() == [1999 * 4] * 2
    assert [notice.code for notice in result.notices] == ["experience_converted"] * converted


def test_an_unclear_unit_of_experience_needs_the_option():
    frame = small(QUARTERS, h=[0, 1, 1, 2, 2] * 2)
    with pytest.raises(JaxcovError, match='experience_unit="years"'):
        panel(frame, experience="h")
    assert panel(frame, experience="h", experience_unit="periods").n_people == 2


@pytest.mark.parametrize(
    ("values", "labels"), [([1950.0, 200.0], ("200", "1950")), (["c10", " c9"], ("c9", "c10"))]
)
def test_cohorts_sort_naturally(values, labels):
    histories = panel(small(c=np.repeat(values, 3)), cohort="c")._histories
    assert (histories.cohort_labels, histories.cohort.tolist()) == (labels, [1, 0])


def test_people_with_no_weight_leave_no_gap_in_clusters():
    result = panel(
        small(w=[0, 0, 0, NAN, 2, 2], home=[5] * 3 + [9] * 3), person_weight="w", cluster="home"
    )
    assert (result._histories.weight.tolist(), result._histories.cluster.tolist()) == ([2], [0])
    assert "3 rows of people with a weight of 0" in said(result, "dropped")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"t": [2000, 2001, 2001] * 2}, {}, "Person 1 has more than one row for 2001"),
        ({"y": [1, 2, 3, 4, 2, 6]}, {}, "same for everyone in 2001"),
        ({"y": [NAN] * 6}, {}, "No observation is left"),
        ({"y": [1, 2, np.inf, 4, 5, 6]}, {}, "infinite in 1 row, first in row 3"),
        ({"c": [1, 1, 1, 2, 2, 3]}, {"cohort": "c"}, "person 2 has both 2 and 3"),
        ({"w": [1, 1, 1, 2, 2, 3]}, {"person_weight": "w"}, "constant within a person"),
        ({"w": [-1] * 6}, {"person_weight": "w"}, "negative weight"),
        ({"h": [1, 2, 999] * 2}, {"experience": "h"}, 'missing="h=999"'),
        ({"exper": 1}, {"experience": "expr"}, "Did you mean 'exper'"),
        ({}, {"entry_age": 20}, "needs the age column"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises(JaxcovError, match=message):
        panel(small(**columns), **options)


def test_a_frame_beyond_the_memory_budget_is_refused(monkeypatch):
    monkeypatch.setenv("JAXCOV_MEMORY_GB", "1e-7")
    with pytest.raises(JaxcovError, match=r"2 people in 3 periods needs .* memory budget"):
        panel(small())


def with_earnings(y, **options):
    return Panel(WAGEPAN.assign(lwage=y), id="nr", time="year", y="lwage", **options)


@pytest.mark.parametrize(("code", "rows"), [(-9, 1), (9999999, 1), (-1, 30)])
def test_survey_codes_are_flagged_and_can_be_removed(code, rows):
    y = WAGEPAN["lwage"].mask(WAGEPAN.index < rows, code)
    with pytest.raises(JaxcovError, match=f'missing="lwage={code}"'):
        with_earnings(y)
    assert f": {code}." in said(with_earnings(y, accept="survey_codes"), "survey_codes")
    cleaned = with_earnings(y, missing=[code])
    assert (cleaned.n_observations, said(cleaned, "survey_codes")) == (4360 - rows, "")


@pytest.mark.parametrize(
    ("y", "codes"),
    [
        (np.exp(WAGEPAN["lwage"]), ["not_logged"]),
        ((np.exp(WAGEPAN["lwage"]) * WAGEPAN["hours"]).round(), ["not_logged"]),
        (WAGEPAN["lwage"] + np.log(WAGEPAN["hours"]), []),
        (WAGEPAN["lwage"].round(1) - 2, []),
    ],
)
def test_levels_are_flagged_and_logs_are_not(y, codes):
    assert [notice.code for notice in with_earnings(y, accept="not_logged").notices] == codes


def test_split_redoes_the_first_stage_in_each_group():
    groups = read_panel("example:wagepan", controls="educ + C(year)").split("black")
    assert list(groups) == ["0", "1"]
    alone = Panel(WAGEPAN.query("black == 1"), id="nr", time="year", y="lwage")
    pd.testing.assert_frame_equal(
        groups["1"].to_frame(), alone.residualize("educ + C(year)").to_frame()
    )
    with pytest.raises(JaxcovError, match="constant within a person"):
        read_panel("example:wagepan").split("exper")


def test_a_panel_of_bare_histories_can_be_residualized():
    read = read_panel("example:wagepan", experience="exper")
    bare = panel_of(source_of(read._histories)).residualize("C(time) + experience")
    pd.testing.assert_frame_equal(bare.to_frame(), read.residualize("C(year) + exper").to_frame())
