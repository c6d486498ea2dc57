import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcov import JaxcovError
from jaxcov.tables.period_labels import parse_periods

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)
Q, M = 1984 * 4, 1984 * 12


@pytest.mark.parametrize(
    ("labels", "options", "per_year", "periods"),
    [
        ([1984, 1986], {}, 1, [1984, 1986]),
        (["1984.0", " 1985 "], {}, 1, [1984, 1985]),
        ([-1, 0, 1], {}, 1, [-1, 0, 1]),
        (["Wave 1997", "Wave 1999"], {}, 1, [1997, 1999]),
        (["1984Q1", "1984q2", "1984-Q3", "Q4 1984", "1Q1985"], {}, 4, range(Q, Q + 5)),
        (["1984m3", "1984M04", "May 1984", "Jun-84"], {}, 12, range(M + 2, M + 6)),
        (["1984-03", "1984-11"], {}, 12, [M + 2, M + 10]),
        (["1984-1", "1984-2"], {"frequency": "quarter"}, 4, [Q, Q + 1]),
        (["1999-00", "2000/01", "2001-2002"], {}, 1, [1999, 2000, 2001]),
        (["1984-12-31", "1985-12-31"], {}, 1, [1984, 1985]),
        (["01/01/1984", "01/04/1984", "01/07/1984"], {}, 4, [Q, Q + 1, Q + 2]),
        (["1/1/1984", "4/1/1984", "7/1/1984"], {}, 4, [Q, Q + 1, Q + 2]),
        (["31mar1984", "30jun1984 00:00:00"], {}, 4, [Q, Q + 1]),
        ([19840131, 19840229], {}, 12, [M, M + 1]),
        (["1984-03-17", "1985-05-02"], {"frequency": "year"}, 1, [1984, 1985]),
        (
            ["03/04/1984", "05/06/1984"],
            {"frequency": "month", "date_order": "mdy"},
            12,
            [M + 2, M + 4],
        ),
        ([96, 97], {"frequency": "quarter"}, 4, [Q, Q + 1]),  # Stata's %tq as numbers
        ([19844, 19851], {"frequency": "quarter"}, 4, [Q + 3, Q + 4]),
        ([198412, 198501], {"frequency": "month"}, 12, [M + 11, M + 12]),
        ([1984.0, 1984.25], {"frequency": "quarter"}, 4, [Q, Q + 1]),
        ([1984.1, 1984.4], {"frequency": "quarter"}, 4, [Q, Q + 3]),
        ([30682, 30773], {}, 4, [Q, Q + 1]),  # Excel's serial days
        ([8766, 8857], {}, 4, [Q, Q + 1]),  # Stata's
        (pd.period_range("1984Q1", periods=2, freq="Q"), {}, 4, [Q, Q + 1]),
        (pd.period_range("1984-01", periods=2, freq="M"), {}, 12, [M, M + 1]),
        (pd.period_range("1984", periods=2, freq="Y"), {}, 1, [1984, 1985]),
        (pd.date_range("1984-01-01", periods=2, freq="QS", tz="Asia/Tokyo"), {}, 4, [Q, Q + 1]),
    ],
)
def test_spellings(labels, options, per_year, periods):
    calendar, found = parse_periods(labels, **options)
    assert (calendar.per_year, found.tolist()) == (per_year, list(periods))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([1983, 1983, 19840, 1985], "holds 19840"),
        ([198, 1984, 1985], "holds 198,"),
        ([20089, 20120], "20089, which is not a year"),
        (["19840Q1", "19840Q2"], "not a year"),
        (["2010H1", "2010H2"], "half-years"),
        (pd.period_range("2010-03-01", periods=2, freq="W"), "weeks"),
        (["spring 1997", "fall 1997"], "not a period"),
        ([98, 99, 0, 1], "four digits"),
        (list(range(1300)), "limit is 1,200"),
        ([1984, 1984.5], "frequency="),
        ([198401, 198402], "frequency="),
        (["1984-1", "1984-2"], "frequency="),
        (["1984-03-17", "1985-05-02"], "frequency="),
        (["1984Q5"], "'1984q5', which is not a period"),
        (["1984", "1984Q1"], "mixes"),
        (["1984-02-30"], "not a period"),
        ([1984, np.inf], "not a period"),
        ([1984, None], "empty cell"),
    ],
)
def test_refusals(labels, message):
    with pytest.raises(JaxcovError, match=message):
        parse_periods(labels)


def test_day_and_month_that_could_swap_are_refused():
    with pytest.raises(JaxcovError, match="date_order="):
        parse_periods(["03/04/1984", "05/06/1984"], frequency="month")


@seeded
@given(
    st.integers(1950 * 4, 2030 * 4),
    st.sets(st.integers(2, 60), max_size=6),
    st.sampled_from(
        [
            "{y}Q{q}",
            "{y} q{q}",
            "Q{q}/{y}",
            "%Y-%m-%d",
            "%d.%m.%Y",
            "%m/%d/%Y",
            "%d%b%Y",
            "%B %d, %Y",
        ]
    ),
)
def test_any_quarters_in_any_spelling_come_back(first, later, form):
    quarters = [first + step for step in (0, 1, *later)]
    labels = [
        dt.date(n // 4, n % 4 * 3 + 1, 1).strftime(form.format(y=n // 4, q=n % 4 + 1))
        for n in quarters
    ]
    calendar, found = parse_periods(labels)
    assert (calendar.per_year, found.tolist()) == (4, quarters)


@seeded
@given(
    st.lists(
        st.text("0123456789qQm-/.: janT", max_size=12) | st.floats() | st.integers(), max_size=4
    ),
    st.sampled_from([None, "year", "quarter", "month"]),
)
def test_anything_gives_periods_that_survive_their_own_labels_or_an_error(labels, frequency):
    try:
        calendar, periods = parse_periods(pd.Series(labels, dtype=object), frequency=frequency)
    except JaxcovError:
        return
    assert len(periods) == len(labels)
    assert [calendar.span(calendar.label(p))[0] for p in periods] == periods.tolist()
