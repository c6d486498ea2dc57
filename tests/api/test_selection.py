import inspect

import numpy as np
import pandas as pd
import pytest

from jaxcov import JaxcovError, Selection, read_panel

NAN = np.nan
FRAME = pd.DataFrame(
    {
        "id": [1, 1, 1, 1, 2, 2, 2],
        "year": [2000, 2001, 2002, 2004, 2000, 2002, 2004],
        "pay": [10.0, 0, 30, 40, NAN, 60, 70],
        "age": [NAN, 30, 30, 35, 50, 52, 54],
        "educ": [NAN, 10, NAN, 16, NAN, NAN, 14],
        "sex": ["m", "m", "m", "m", "f", "f", None],
    }
)
ROWS = Selection(FRAME.iloc[::-1], id="id", time="year")
PRICES = {2000: 50, 2001: 80, 2002: 100, 2004: 200}


def assert_column(selection, name, expected):
    np.testing.assert_allclose(selection.to_frame(columns=name)[name], expected)


def positions(selection):
    return FRAME.reset_index().merge(selection.to_frame(columns=[]))["index"].tolist()


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("pay > 30", [3, 5, 6]),
        ("not pay > 30", [0, 1, 2]),
        ("pay != 0", [0, 2, 3, 5, 6]),
        ("pay > 60 or age == 50", [4, 6]),
        ("age == 30 & pay == 0 | year == 2004", [1, 3, 6]),
        ("30 < AGE <= 50", [3, 4]),
        ("sex != 'm'", [4, 5]),
        ("sex in ['f', 'x'] and year not in (2000,)", [5]),
        ("!is_missing(educ) && max(`educ`, 12)^2 > 144", [3, 6]),
        ("is_missing(sex)", [6]),
        ("year >= '2004'", [3, 6]),
    ],
)
def test_conditions(condition, kept):
    assert positions(ROWS.keep(condition)) == kept


def test_conditions_on_people():
    assert positions(ROWS.keep("pay == 0", people="ever")) == [0, 1, 2, 3]
    assert positions(ROWS.keep("pay > 0", people="always")) == [4, 5, 6]


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("pay = 3", "== for equality"),
        ("pya > 3", "Did you mean 'pay'"),
        ("pay > 1000", "No row is left"),
        ("age == 'old'", "holds numbers"),
        ("sex > 1", "must hold numbers"),
        ("pay == missing", "is_missing"),
        ("print(1)", "no function 'print'"),
        ("pay.to_csv('out.csv')", "not allowed"),
        ("[x for x in pay]", "not allowed"),
        ("(" * 5000, "Can't read"),
    ],
)
def test_bad_conditions(condition, message):
    with pytest.raises(JaxcovError, match=message):
        ROWS.keep(condition)


def test_bounds_move_with_the_index():
    bounds = {"low": 20, "high": 30, "index": PRICES, "base": 2002}
    assert positions(ROWS.keep_between("pay", **bounds)) == [0, 2, 3]
    assert positions(ROWS.keep_between("pay", **bounds, inclusive="high")) == [2]


def test_deflating_by_a_mapping_a_file_and_a_column(tmp_path):
    (path := tmp_path / "cpi.csv").write_text(
        pd.Series(PRICES, name="cpi").rename_axis("year").to_csv()
    )
    rows = Selection(FRAME.assign(cpi=FRAME["year"].map(PRICES)), id="id", time="year")
    for index in (PRICES, path, "cpi"):
        assert_column(
            rows.deflate("pay", index=index, base=2002), "pay", [20, 0, 30, 20, NAN, 60, 35]
        )
    with pytest.raises(JaxcovError, match="no value for 2001, 2004"):
        rows.deflate("pay", index={2000: 1, 2002: 2})
    with pytest.raises(JaxcovError, match="is an input"):
        rows.deflate("pay", index=path).save(path)


def test_a_monthly_index_is_averaged_over_each_quarter():
    rows = Selection(
        pd.DataFrame({"id": 1, "t": ["2000Q1", "2000Q2"], "pay": 10}), id="id", time="t"
    )
    index = {f"2000M{month}": month for month in range(1, 7)}
    assert_column(rows.deflate("pay", index=index), "pay", [5, 2])
    assert_column(rows.deflate("pay", index={2000: 2}), "pay", [5, 5])


def test_trimming_is_within_each_period():
    frame = pd.DataFrame({"id": [*range(100)] * 2, "t": np.repeat([1, 2], 100), "y": range(200)})
    kept = Selection(frame, id="id", time="t").trim("y", low=0.02, high=0.05).to_frame()
    assert sorted(kept["y"]) == [*range(2, 95), *range(102, 195)]


def income(periods, **columns):
    frame = pd.DataFrame({"id": 1, "time": periods, "pay": 100.0, **columns})
    return Selection(frame, id="id", time="time")


MONTHS = {f"2021M{month}": 100 + month for month in range(1, 13)} | {"2022M1": 113}


@pytest.mark.parametrize(
    ("periods", "index", "base", "message"),
    [
        ([2021, 2022], MONTHS, None, "only part of 2022.*lacks 2022M2"),
        ([2021], MONTHS, 2022, "only part of 2022"),
        (["2021Q4", "2022Q1"], MONTHS, None, "only part of 2022Q1.*lacks 2022M2, 2022M3"),
        ([2021], MONTHS | {"2021M10": NAN}, None, r"lacks 2021M10\."),
        ([2021], {"2021Q1": 1, "2021Q2": 2, "2021Q4": 3}, None, r"lacks 2021Q3\."),
        ([2021], {"2021M5": 1}, None, "only part of 2021"),
    ],
)
def test_an_index_is_not_averaged_over_part_of_a_period(periods, index, base, message):
    with pytest.raises(JaxcovError, match=message):
        income(periods).deflate("pay", index=index, base=base)
    with pytest.raises(JaxcovError, match=message):
        income(periods).keep_between("pay", low=1, index=index, base=base or 2021)


def test_a_partial_year_that_nothing_uses_does_no_harm():
    assert_column(income([2021]).deflate("pay", index=MONTHS), "pay", [100 / 106.5])
    rebased = income([2021]).deflate("pay", index=MONTHS, base="2022M1")
    assert_column(rebased, "pay", [100 * 113 / 106.5])
    assert "Warning" not in repr(rebased)


def test_an_index_with_the_same_months_in_every_year_is_doubted():
    index = {"2021M1": 1, "2021M7": 3, "2022M1": 3, "2022M7": 5}
    with pytest.raises(JaxcovError, match="partial_index"):
        income([2021, 2022]).deflate("pay", index=index)
    frame = income([2021, 2022]).to_frame(columns="pay")
    id, time = frame.columns[:2]
    rows = Selection(frame, id=id, time=time, accept="partial_index").deflate("pay", index=index)
    assert_column(rows, "pay", [50, 25])
    assert "only some months of every year" in repr(rows)


def test_an_index_column_needs_its_whole_base_year_unless_it_is_yearly():
    quarters = ["2020Q3", "2020Q4", "2021Q1"]
    with pytest.raises(JaxcovError, match="lacks 2020Q1, 2020Q2"):
        income(quarters, cpi=[2, 3, 4]).deflate("pay", index="cpi", base=2020)
    yearly = income(quarters, cpi=[2, 2, 4]).deflate("pay", index="cpi", base=2020)
    assert_column(yearly, "pay", [100, 100, 50])


@pytest.mark.parametrize(
    ("periods", "reported", "expected"),
    [
        ([2000, 2001, 2003, 2004], [58, 31, NAN, 34], [30, 31, 33, 34]),
        ([2000, 2001], [30, 32], [30, 31]),
        ([2000, 2001, 2002], [30.5, 31.5, 40], [30.5, 31.5, 32.5]),
        (["2000Q1", "2000Q2", "2000Q3"], [70, 30.25, 30.5], [30, 30.25, 30.5]),
        ([2000, 2001], [NAN, NAN], [NAN, NAN]),
    ],
)
def test_the_median_rule_for_age_ignores_a_bad_report(periods, reported, expected):
    rows = income(periods, age=reported).consistent_age("age", rule="median")
    assert_column(rows, "age", expected)


def test_person_max_passes_over_missing_values():
    frame = pd.DataFrame({"id": [1, 1, 1, 2, 3], "t": [1, 2, 3, 1, 1], "x": [9, NAN, 12, 7, NAN]})
    rows = Selection(frame, id="id", time="t").define("most", "person_max(x)")
    assert_column(rows, "most", [12, 12, 12, 7, NAN])


def test_consistent_age_and_potential_experience():
    rows = ROWS.consistent_age("age")
    assert_column(rows, "age", [29, 30, 31, 33, 50, 52, 54])
    rows = rows.potential_experience(age="age", schooling="educ")
    assert_column(rows, "experience", [NAN, 12, NAN, 11, NAN, NAN, 34])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [10, 10, 10, 16, 14, 14, 14]),
        ({"direction": "forward"}, [NAN, 10, 10, 16, NAN, NAN, 14]),
        ({"direction": "backward", "within": 2}, [10, 10, 16, 16, NAN, 14, 14]),
    ],
)
def test_filling(options, expected):
    assert_column(ROWS.fill("educ", **options), "educ", expected)


def test_text_can_be_filled_too():
    assert ROWS.fill("sex").to_frame()["sex"].tolist() == [*"mmmmfff"]


def test_backdating():
    assert_column(ROWS.backdate(), "year", FRAME["year"] - 1)
    assert_column(ROWS.backdate(), "pay", FRAME["pay"])
    assert_column(ROWS.backdate(already_dated="pay"), "pay", [NAN, 10, 0, NAN, NAN, NAN, NAN])


def test_minimum_years():
    assert positions(ROWS.min_years(3)) == list(range(7))
    assert positions(ROWS.min_years(3, column="pay")) == [0, 1, 2, 3]
    assert positions(ROWS.min_years(3, consecutive=True)) == [0, 1, 2, 3]


def test_losses_add_up_and_reach_the_panel():
    rows = ROWS.log("pay", into="y").keep("id == 1")
    columns = ["rows", "people", "rows_lost", "people_lost"]
    assert rows.losses[columns].to_numpy().tolist() == [[7, 2, 0, 0], [5, 2, 2, 0], [3, 1, 2, 1]]
    assert "1 row had a missing value" in repr(rows)
    assert_column(rows, "y", np.log([10, 30, 40]))
    notices = " ".join(notice.message for notice in rows.to_panel(y="y").notices)
    assert "2 rows at the step 'log of pay" in notices
    assert "id == 1" not in notices
    assert len(ROWS.losses) == 1


def test_duplicates_must_go_before_they_matter():
    rows = Selection(pd.concat([FRAME.assign(job=1), FRAME.assign(job=2)]), id="id", time="year")
    with pytest.raises(JaxcovError, match="Person 1 has more than one row for 2000"):
        rows.min_years(2)
    assert positions(rows.keep("job == 1").min_years(4)) == [0, 1, 2, 3]


def test_mean_earnings_and_a_first_stage_on_columns_never_named():
    rows = Selection("example:wagepan")
    data = rows.to_frame(columns=["lwage", "black", "exper"])
    means = rows.mean_earnings("lwage", by="black", experience="exper")
    np.testing.assert_allclose(means["mean"], data.groupby(["black", "exper"])["lwage"].mean())
    pd.testing.assert_frame_equal(
        rows.to_panel(y="lwage").residualize("hours + C(year)").to_frame(),
        read_panel("example:wagepan", controls="hours + C(year)").to_frame(),
    )


@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "parquet", "dta"])
def test_what_is_written_reads_back(suffix, tmp_path):
    frame = pd.DataFrame(
        {
            "id": ["007", "007", "=1+1"],
            "t": ["1984Q4", "1985Q1", "1985Q1"],
            "y": np.float32([0.1, 0.2, 0.3]),
        }
    )
    rows = Selection(frame, id="id", time="t")
    rows.save(path := tmp_path / f"out.{suffix}", columns="y")
    pd.testing.assert_frame_equal(
        read_panel(path, id="id", time="t", y="y").to_frame(), rows.to_panel(y="y").to_frame()
    )
    if suffix == "csv":
        assert "\n'=1+1," in path.read_text()


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(self, file, **options):
        file.write("half")
        raise OSError(28, "No space left on device")

    (path := tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", full_disk)
    with pytest.raises(JaxcovError, match="No space left"):
        ROWS.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_bounds_and_codes_meet_single_precision_values():
    """Stata stores floats in single precision, where 2.1 is below 2.1 and 4.3 above 4.3."""
    pay = np.float32([2.1, 3, 4.3, 99.99, 99999999])
    frame = pd.DataFrame({"id": range(5), "t": 2000, "pay": pay})
    rows = Selection(frame, id="id", time="t")
    assert rows.keep("2.1 <= pay <= 4.3").to_frame()["id"].tolist() == [0, 1, 2]
    assert rows.keep_between("pay", low=2.1, high=4.3).to_frame()["id"].tolist() == [0, 1, 2]
    coded = Selection(frame, id="id", time="t", missing=["pay=99.99", "pay=99999999"])
    assert_column(coded, "pay", [*pay[:3], NAN, NAN])


def test_an_index_column_is_exactly_1_in_its_base_period():
    frame = pd.DataFrame({"id": range(3), "t": 2000, "pay": [2.0, 3, 400], "cpi": 0.1})
    rows = Selection(frame, id="id", time="t")
    assert len(rows.keep_between("pay", low=2, high=400, index="cpi", base=2000).to_frame()) == 3


def test_only_top_coding_is_reported_as_top_coding():
    def codes(rows):
        return [notice.code for notice in rows.to_panel(y="pay", accept="not_logged").notices]

    assert "top_coded" not in codes(ROWS.consistent_age("age", into="imputed_age"))
    assert codes(ROWS.top_code("pay", ceiling=65, method="cap")).count("top_coded") == 1


@pytest.mark.parametrize("born", [["31.03.1950", None], [19500331, NAN], [1950.25, NAN]])
def test_the_year_of_a_date(born):
    rows = Selection(pd.DataFrame({"id": [1, 2], "t": 2000, "born": born}), id="id", time="t")
    assert_column(rows.define("cohort", "year(born)"), "cohort", [1950, NAN])


def test_the_options_are_those_of_read_panel():
    def options(function):
        return set(inspect.signature(function).parameters) - {"self", "data", "path"}

    # A selection follows people, so relatives are joined when its saved file is read.
    shared = options(read_panel) - {"controls", "client", "where", "relative", "birth_order"}
    assert options(Selection) | options(Selection.to_panel) == shared


@pytest.mark.parametrize("jobs", [("01", "1"), ("1.1", "1.10")])
def test_labels_that_look_like_one_number_stay_apart(jobs, tmp_path):
    lines = (
        f"{i},{t},{100 * (i // 5) + i + t},{jobs[i // 5]}\n" for i in range(10) for t in (1, 2)
    )
    (raw := tmp_path / "raw.csv").write_text("id,t,y,job\n" + "".join(lines))
    rows = Selection(raw, id="id", time="t").keep("job > 0").fill("job")
    assert rows.mean_earnings("y", by="job")["mean"].to_dict() == {jobs[0]: 3.5, jobs[1]: 108.5}
    trimmed = rows.trim("y", low=0.05, by="job").to_frame()
    assert sorted(set(rows.to_frame(columns="y")["y"]) - set(trimmed["y"])) == [1, 106]
    assert rows.keep(f"job == '{jobs[1]}'").to_frame()["id"].unique().tolist() == [5, 6, 7, 8, 9]
    panels = [rows.to_panel(y="y", cohort="job", accept="not_logged")]
    for suffix in ("csv", "parquet", "dta"):
        rows.save(path := tmp_path / f"saved.{suffix}", columns=["y", "job"])
        panels.append(read_panel(path, id="id", time="t", y="y", cohort="job", accept="not_logged"))
    for panel in panels:
        assert panel.to_frame()["cohort"].astype(str).tolist() == [jobs[0]] * 10 + [jobs[1]] * 10


def test_what_the_reader_says_of_a_column_that_a_step_reads_is_kept():
    frame = FRAME.assign(hours=[1, 2, -(2**31), 4, 5, 6, 7])
    rows = Selection(frame, id="id", time="year").define("h", "hours")
    assert "R's code for a missing value" in str(rows.to_panel(y="age", accept="not_logged"))
    unread = Selection(frame, id="id", time="year")
    assert "R's code for a missing value" in str(unread.to_panel(y="hours"))
