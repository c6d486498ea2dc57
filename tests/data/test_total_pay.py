"""Pay summed over jobs, against a count day by day."""

import datetime as dt
from collections import Counter, defaultdict

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcov import JaxcovError, Selection
from jaxcov.cli import main

NAMES = ["id", "firm", "start", "end", "pay"]
COLUMNS = {"id": "id", "start": "start", "end": "end"}


def spells(rows, more=(), **options):
    frame = pd.DataFrame(rows, columns=[*NAMES, *more])
    options = {"pay": "pay", "employer": "firm", "period": "year"} | options
    return Selection.from_spells(frame, **COLUMNS, **options)


@pytest.mark.expects("repeated_spells")
@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    st.lists(
        st.tuples(
            st.integers(1, 3),
            st.sampled_from("abc"),
            st.dates(dt.date(1967, 6, 1), dt.date(1972, 1, 1)),
            st.integers(0, 500),
            st.integers(1, 900),
        ),
        min_size=1,
        max_size=10,
    ),
    st.sampled_from(["year", "quarter"]),
    st.sampled_from(["between", "all", "none"]),
    st.booleans(),
)
def test_any_spells_agree_with_a_day_by_day_count(drawn, period, zeros, daily):
    rows = [(who, firm, day, day + dt.timedelta(days), pay) for who, firm, day, days, pay in drawn]
    pay = defaultdict(Counter)
    days = defaultdict(set)
    for who, firm, start, end, amount in set(rows):
        length = (end - start).days + 1
        for day in (start + dt.timedelta(offset) for offset in range(length)):
            key = who, (day.year if period == "year" else f"{day.year}Q{(day.month + 2) // 3}")
            pay[key][firm] += amount if daily else amount / length
            days[key].add(day)
    keys = set(pay)
    for who in {who for who, _ in pay} if zeros != "none" else ():
        own = [time for other, time in pay if other == who]
        keys |= {(who, t) for _, t in pay if zeros == "all" or min(own) <= t <= max(own)}

    amount = {"pay": None, "wage": "pay", "jobs": "all"} if daily else {}
    found = spells(rows, period=period, zeros=zeros, accept="repeated_spells", **amount).to_frame()
    assert list(zip(found["id"], found["time"], strict=True)) == sorted(keys)
    for row in found.to_dict("records"):
        key = row["id"], row["time"]
        assert row["earnings" if daily else "pay"] == pytest.approx(pay[key].total())
        assert (row["days"], row["jobs"]) == (len(days[key]), len(pay[key]))
        if pay[key]:
            assert pay[key][row["firm"]] == pytest.approx(max(pay[key].values()))
        else:
            assert pd.isna(row["firm"])


def test_the_main_employer_pays_most_over_all_its_spells():
    rows = [
        (1, "a", "1990-01-01", "1990-06-30", 50, "cook"),
        (1, "b", "1990-01-01", "1990-03-31", 20, "clerk"),
        (1, "b", "1990-04-01", "1990-12-31", 40, "driver"),
        (1, "a", "1992-01-01", "1992-01-01", None, "cook"),
        (2, "a", "1991-01-01", "1991-12-31", 7, "cook"),
    ]
    found = spells(rows, ["job"]).to_frame(columns=["pay", "job"]).query("id == 1")
    np.testing.assert_array_equal(found["pay"], [110, 0, np.nan])  # unknown pay is no zero
    assert found["job"].tolist() == ["driver", "driver", "cook"]


def test_a_job_that_each_year_lists_from_its_first_day():
    rows = [
        (1, "a", "1985-03-01", None, 100, 1990),
        (1, "a", "1985-03-01", "1991-01-31", 10, 1991),
        (1, "b", "1985-03-01", "1986-01-31", 10, 1991),
    ]
    cut = spells(rows, ["file"], year="file")
    assert cut.to_frame()[["time", "pay", "days"]].to_numpy().tolist() == [
        [1990, 100, 365],
        [1991, 10, 31],
    ]
    assert cut.losses["rows_lost"].sum() == 1
    with pytest.raises(JaxcovError, match=r"year=.*repeated_spells"):
        spells(rows, ["file"], until="1991-12-31")


def test_pay_after_the_last_day_is_left_out():
    rows = [(1, "a", "1990-12-22", "1991-01-10", 20), (2, "a", "1990-12-22", "9999-12-31", 20)]
    assert spells(rows, until="1990-12-31").to_frame()["pay"].tolist() == [10, 20]


def test_a_missing_file_gives_no_zeros():
    rows = [(who, "a", f"{t}-01-01", f"{t}-12-31", 5) for who in range(200) for t in (1990, 1992)]
    assert spells(rows).to_frame()["time"].unique().tolist() == [1990, 1992]
    with pytest.raises(JaxcovError, match=r"Few people have a job in 1991.*thin_period"):
        spells([*rows, (0, "b", "1990-12-01", "1991-01-02", 5)])


def test_a_recipe_gives_the_same_from_blocks_on_disk(tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    start = np.datetime64("1990-01-01") + random.integers(1400, size=3000)
    frame = pd.DataFrame(
        {
            "id": random.integers(400, size=3000),
            "firm": 2**60 + random.integers(30, size=3000),
            "start": start,
            "end": np.minimum(start + random.integers(200, size=3000), np.datetime64("1993-12-31")),
            "pay": random.integers(1, 5, 3000) * 100.0,
        }
    )
    expected = spells(frame, period="quarter").to_frame()
    assert set(expected["firm"].dropna()) == set(frame["firm"])
    (tmp_path / "raw").mkdir()
    for year, rows in frame.groupby(frame["start"].dt.year):
        rows.to_parquet(tmp_path / "raw" / f"{year}.parquet")
    (tmp_path / "recipe.toml").write_text(
        'input = { file = "raw", id = "id" }\noutput = { file = "panel.parquet" }\n'
        'spells = { start = "start", end = "end", pay = "pay", employer = "firm" }'
    )
    monkeypatch.setattr("jaxcov.people.register.opening.budget", lambda: 1)
    monkeypatch.setattr("jaxcov.people.register.workspace._MOST_CELLS", 4000)
    assert main(["prepare", str(tmp_path / "recipe.toml")]) == 0
    found = pd.read_parquet(tmp_path / "panel.parquet", dtype_backend="numpy_nullable")
    assert found.astype(str).equals(expected.astype(str))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"wage": "pay"}, "either the daily wage"),
        ({"jobs": "main"}, "sum over jobs"),
        ({"period": "week"}, "no period 'week'"),
        ({"zeros": "yes"}, "between"),
        ({"employer": "pay"}, "a column each"),
        ({"year": "size"}, "must hold years"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(JaxcovError, match=words):
        spells([(1, "a", "1990-01-01", "1990-06-30", 50, 0.5)], ["size"], **options)
