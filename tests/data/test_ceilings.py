"""Which values a ceiling marks as censored, and the refusal of a heap that none explains."""

import numpy as np
import pandas as pd
import pytest

import jaxcov
from jaxcov import JaxcovError
from jaxcov.api.panel import people_of
from jaxcov.people.histories import Histories

ROLES = {"id": "id", "time": "year", "y": "y"}
YEARS = 4


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    n = 600
    frame = pd.DataFrame(
        {"id": np.arange(n).repeat(YEARS), "year": np.tile(range(YEARS), n) + 2000}
    )
    frame["latent"] = 10 + rng.normal(0, 0.4, n).repeat(YEARS) + rng.normal(0, 0.2, n * YEARS)
    frame["cap"] = 10.2 + 0.05 * (frame["year"] - 2000) + 0.1 * (frame["id"] % 2)
    frame["y"] = np.minimum(frame["latent"], frame["cap"])
    return frame[rng.random(len(frame)) > 0.1].reset_index(drop=True)


def marked(panel):
    histories = people_of(panel).in_memory("a test")
    observed = ~np.isnan(histories.y)
    assert not histories.censored[~observed].any()
    return histories.y[observed], histories.censored[observed]


@pytest.mark.parametrize("column", ["y", "latent"])
def test_values_at_or_above_the_ceiling_are_censored_there(frame, column):
    y, censored = marked(jaxcov.Panel(frame, id="id", time="year", y=column, ceiling="cap"))
    np.testing.assert_array_equal(censored, frame["latent"] >= frame["cap"])
    np.testing.assert_array_equal(y, frame["y"])


@pytest.mark.parametrize("ceiling", [10.1, "10.1"])
def test_a_number_serves_as_a_ceiling(frame, ceiling):
    y, censored = marked(jaxcov.Panel(frame, **ROLES, ceiling=ceiling))
    np.testing.assert_array_equal(censored, frame["latent"] >= 10.1)
    assert y.max() == 10.1


def test_single_precision_still_reaches_the_ceiling(frame):
    _, censored = marked(jaxcov.Panel(frame.astype({"y": "float32"}), **ROLES, ceiling="cap"))
    np.testing.assert_array_equal(censored, frame["latent"] >= frame["cap"])


def test_the_marks_follow_a_condition_and_a_split(frame):
    panel = jaxcov.Panel(frame, **ROLES, ceiling="cap").where("year != 2001")
    _, censored = marked(panel.split("id % 2")["1"])
    part = frame.query("year != 2001 and id % 2 == 1")
    np.testing.assert_array_equal(censored, part["latent"] >= part["cap"])


def test_blocks_on_disk_have_the_same_marks(frame, tmp_path, monkeypatch):
    for year, rows in frame.groupby("year"):
        rows.to_parquet(tmp_path / f"{year}.parquet")
    with monkeypatch.context() as patch:
        patch.setenv("JAXCOV_MEMORY_GB", "0.0002")
        panel = jaxcov.read_panel(tmp_path, **ROLES, ceiling="cap")
        with pytest.raises(JaxcovError, match="looks top-coded"):
            jaxcov.read_panel(tmp_path, **ROLES)
    assert not isinstance(people_of(panel), Histories)
    _, censored = marked(panel)
    np.testing.assert_array_equal(censored, frame["latent"] >= frame["cap"])
    assert people_of(panel).outline.n_censored == censored.sum()


def test_each_variable_has_its_own_ceiling(frame):
    both = frame.assign(hours=frame["latent"] - 3)
    panel = jaxcov.Panel(both, id="id", time="year", y=["hours", "y"], ceiling=["inf", "cap"])
    _, censored = marked(panel)
    assert not censored[::2].any()
    np.testing.assert_array_equal(censored[1::2], frame["latent"] >= frame["cap"])


def test_a_ceiling_that_nobody_reaches_changes_nothing(frame):
    panel = jaxcov.Panel(frame, id="id", time="year", y="latent", ceiling=20)
    assert people_of(panel).censored is None
    assert "none is taken as censored" in repr(panel)


def test_the_table_of_a_panel_keeps_its_ceilings(frame):
    panel = jaxcov.Panel(frame, **ROLES, ceiling="cap")
    again = jaxcov.Panel(panel.to_frame(), id="id", time="time", y="y", ceiling="ceiling")
    np.testing.assert_array_equal(marked(again), marked(panel))


def test_a_heap_at_the_top_is_refused_unless_accepted(frame):
    with pytest.raises(JaxcovError, match=r"looks top-coded.*ceiling.*accept=.top_coded"):
        jaxcov.Panel(frame, **ROLES)
    panel = jaxcov.Panel(frame, **ROLES, accept="top_coded")
    assert [notice.code for notice in panel.notices if notice.warning] == ["top_coded"]


@pytest.mark.parametrize("wrong", ["cap + 0.001", "exp(cap)"])
def test_a_ceiling_that_misses_the_heap_does_not_explain_it(frame, wrong):
    with pytest.raises(JaxcovError, match="top-coded below its ceiling"):
        jaxcov.Panel(frame.assign(wrong=frame.eval(wrong)), **ROLES, ceiling="wrong")


def test_a_few_reports_above_the_ceiling_do_not_hide_the_heap(frame):
    y = frame["latent"].where(frame["id"] < 20, frame["latent"].clip(upper=10.2))
    with pytest.raises(JaxcovError, match=r"looks top-coded.*it is at 10\.2\."):
        jaxcov.Panel(frame.assign(y=y), **ROLES)


def test_rounded_earnings_are_no_heap(frame):
    panel = jaxcov.Panel(frame.assign(y=frame["latent"].round(1)), **ROLES)
    assert not [notice for notice in panel.notices if notice.warning]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ceiling": "nowhere"}, "nowhere"),
        ({"ceiling": float("nan")}, "a column or a number"),
        ({"ceiling": True}, "a column or a number"),
        ({"ceiling": "y"}, "its own"),
        ({"ceiling": ["cap", "cap"]}, "for each variable"),
        ({"ceiling": "cap", "already_differenced": True}, "censors levels"),
    ],
)
def test_a_bad_ceiling_is_refused(frame, options, words):
    with pytest.raises(JaxcovError, match=words):
        jaxcov.Panel(frame, **ROLES, **options)


def test_winsorising_both_tails_is_no_top_code(frame):
    y = frame["latent"].clip(*frame["latent"].quantile([0.05, 0.95]))
    assert not [n for n in jaxcov.Panel(frame.assign(y=y), **ROLES).notices if n.warning]
    with pytest.raises(JaxcovError, match="looks top-coded"):
        jaxcov.Panel(frame.assign(y=y.clip(*y.quantile([0.2, 0.8]))), **ROLES)
