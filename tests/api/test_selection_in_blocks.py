"""A selection in blocks on disk must be the one that a single frame of all its rows gives."""

import gc
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

from jaxcov import JaxcovError, Selection
from jaxcov.api.panel import people_of
from jaxcov.api.selection import rows_of
from jaxcov.people.histories import Histories
from jaxcov.people.register import workspace
from jaxcov.selection.quantiles import GroupedValues, quantiles
from jaxcov.tables.blocks import Whole

NAMES = {"id": "id", "time": "time"}


def made_up(people=80):
    rng = np.random.default_rng(0)
    person, quarter = np.divmod(np.arange(people * 12), 12)
    frame = pd.DataFrame(
        {
            "id": [f"p{7 * each}" for each in person],
            "time": [f"{2000 + each // 4}Q{each % 4 + 1}" for each in quarter],
            "pay": np.exp(rng.normal(6 + person % 3 / 2, 0.5)).round(),
            "age": 25 + person % 9 + quarter // 4 + 3 * (rng.random(len(person)) < 0.05),
            "educ": np.where(rng.random(len(person)) < 0.3, np.nan, 9 + person % 8),
            "job": np.where(person == 8, "abbot", rng.choice(["cook", "vet"], len(person))),
            "cpi": 100.0 + quarter,
            "home": person // 3,
        }
    )
    frame["pay"] = frame["pay"].mask(rng.random(len(frame)) < 0.04)
    # Only one person, and so one block, has the sixth wave.
    frame = frame[(quarter != 5) | (person == 3)].sample(frac=0.97, random_state=0)
    return frame.sort_values("time", kind="stable", ignore_index=True)


DATA = made_up()


def in_parts(frame, folder, suffix="parquet"):
    folder.mkdir()
    for number, at in enumerate(np.array_split(np.arange(len(frame)), 3)):
        getattr(frame.iloc[at], f"to_{suffix}")(folder / f"{number}.{suffix}", index=False)
    return folder


@contextmanager
def small_budget():
    """So small a budget sends these few rows to disk, but it would make blocks of a person."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workspace, "_BYTES_A_CELL", 20)
        patch.setenv("JAXCOV_MEMORY_GB", "0.0001")
        yield


def on_disk(open_selection, *args, **options):
    with small_budget():
        selection = open_selection(*args, **options)
    assert len(rows_of(selection).blocks.loaders) > 1
    return selection


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    folder = in_parts(DATA, tmp_path_factory.mktemp("selection") / "parts")
    return on_disk(Selection, folder, **NAMES), Selection(DATA, **NAMES)


def assert_same(blocks, whole):
    pd.testing.assert_frame_equal(blocks.losses, whole.losses)
    pd.testing.assert_frame_equal(blocks.to_frame(), whole.to_frame(), rtol=1e-9)


STEPS = {
    "conditions": lambda s: s.keep("age > 26 and job != 'vet'").keep("pay > 900", people="ever"),
    "blocks that empty": lambda s: s.keep("id in ['p7', 'p21']").trim("pay", high=0.1, by=[]),
    "other waves": lambda s: s.define("z", "previous(pay) + lag(age, 4) + person_mean(educ)"),
    "runs of waves": lambda s: s.min_years(1, consecutive=True, column="pay").min_years(2),
    "indexes": lambda s: s.deflate("pay", index="cpi", base=2000).keep_between(
        "pay", low=300, index={2000: 1, 2001: 2, 2002: 3}, base=2001
    ),
    "tails": lambda s: s.trim("pay", low=0.1, by=["job", "educ"]).winsorize("pay", high=0.2),
    "people": lambda s: (
        s.consistent_age("age", rule="median")
        .fill("educ", within=0.25)
        .potential_experience(age="age", schooling="educ")
        .backdate(already_dated="job")
    ),
    "flagging": lambda s: s.top_code("pay", ceiling=1500).define("y", "pay * age").log("y"),
    "dropping": lambda s: s.top_code("pay", ceiling=1500, method="drop").log("pay"),
    "imputing": lambda s: (
        s.keep("job != 'abbot'")
        .define("odd", "home % 2")
        .top_code(
            "pay",
            ceiling=1500,
            method="impute",
            by="odd",
            controls="job + poly(age, 2) + C(time)",
            seed=3,
        )
    ),
}


@pytest.mark.parametrize("name", STEPS)
def test_steps(both, name):
    assert_same(*map(STEPS[name], both))


def test_trimming_and_means_are_those_of_pandas(both):
    kept = both[0].trim("pay", low=0.05, high=0.1)
    cells = DATA.groupby("time")["pay"]
    inside = DATA["pay"].between(
        cells.transform("quantile", 0.05), cells.transform("quantile", 0.9)
    )
    assert sorted(kept.to_frame()["pay"]) == sorted(DATA["pay"][inside])
    for by in ([], ["job", "educ"]):
        means = kept.mean_earnings("pay", by=by)
        expected = DATA[inside].groupby(by or "time", dropna=False)["pay"].agg(["mean", "count"])
        np.testing.assert_allclose(means, expected)
    pd.testing.assert_frame_equal(
        *(each.mean_earnings("pay", by="job", experience="educ") for each in both)
    )


@pytest.mark.parametrize("spread", [0, 1e-13, 1, 100])
def test_quantiles_are_exact_with_ties_and_far_tails(spread):
    rng = np.random.default_rng(0)
    values = np.exp(spread * rng.normal(size=3000).round(2) / 3)
    group = rng.choice([0, 2, 3], 3000, p=[0.9, 0.099, 0.001])
    probabilities = [0, 0.013, 0.5, 0.99, 1]
    found = quantiles(Whole(GroupedValues(values, group)), 4, probabilities)
    expected = pd.Series(values).groupby(group).quantile(probabilities).unstack()
    np.testing.assert_allclose(found[:, [0, 2, 3]].T, expected, rtol=1e-15)
    assert np.isnan(found[:, 1]).all()


@pytest.mark.parametrize("suffix", ["csv", "parquet", "dta"])
def test_the_saved_file_is_the_same(both, suffix, tmp_path):
    tables = []
    for selection in both:
        selection.log("pay").save(path := tmp_path / f"out.{suffix}", columns=["pay", "job", "age"])
        tables.append(getattr(pd, f"read_{suffix.replace('dta', 'stata')}")(path))
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize("roles", [{}, {"cluster": "home", "missing": "time=2000Q2"}])
def test_the_panel_stays_in_blocks(both, roles):
    panels = [s.log("pay").to_panel(y="pay", **roles).residualize("age + job") for s in both]
    assert not isinstance(people_of(panels[0]), Histories)
    assert panels[0].notices == panels[1].notices
    assert people_of(panels[0]).outline.n_units == people_of(panels[1]).outline.n_units
    pd.testing.assert_frame_equal(panels[0].to_frame(), panels[1].to_frame(), atol=1e-9)


def test_a_small_folder_is_one_block(both, tmp_path):
    selection = Selection(in_parts(DATA, tmp_path / "parts", "csv") / "*.csv", **NAMES)
    assert isinstance(rows_of(selection).blocks, Whole)
    assert_same(STEPS["tails"](selection), STEPS["tails"](both[1]))


def test_a_column_that_is_empty_in_one_part_keeps_its_type(tmp_path):
    (folder := tmp_path / "parts").mkdir()
    DATA[:50].assign(educ=None, job=None).to_parquet(folder / "0.parquet")
    DATA[50:].to_parquet(folder / "1.parquet")
    gaps = DATA.assign(**{name: DATA[name].mask(DATA.index < 50) for name in ("educ", "job")})
    frames = [Selection(data, **NAMES).to_frame(columns=["educ", "job"]) for data in (folder, gaps)]
    pd.testing.assert_frame_equal(*frames)


def test_wide_parts(tmp_path):
    wide = DATA.pivot(index="id", columns="time", values=["pay", "job"])
    wide = (
        wide.set_axis(["".join(pair) for pair in wide.columns], axis=1)
        .infer_objects()
        .reset_index()
    )
    options = {"id": "id", "wide": ["pay", "job"]}
    blocks = on_disk(Selection, in_parts(wide, tmp_path / "parts"), **options)
    assert_same(
        *(s.keep("quarter > 2001").fill("job") for s in (blocks, Selection(wide, **options)))
    )


@pytest.mark.parametrize("as_text", [True, False])
def test_spells(tmp_path, as_text):
    rng = np.random.default_rng(0)
    start = pd.Series(pd.to_datetime({"year": rng.integers(1980, 1984, 300), "month": 2, "day": 1}))
    end = start + pd.to_timedelta(rng.choice([31, 365, 366], 300), "D")
    end[0] = pd.Timestamp("1985-12-31")  # one date alone settles the order of day and month
    spells = pd.DataFrame({"id": rng.integers(60, size=300), "start": start, "end": end})
    spells["wage"] = rng.integers(4, size=300)
    if as_text:
        spells[["start", "end"]] = spells[["start", "end"]].map("{:%d/%m/%Y}".format)
    options = {name: name for name in spells}
    blocks = on_disk(Selection.from_spells, in_parts(spells, tmp_path / "parts"), **options)
    assert_same(blocks, Selection.from_spells(spells, **options))


def test_what_needs_memory_is_refused(both, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCOV_MEMORY_GB", "0.00002")
    with pytest.raises(JaxcovError, match=r"A data frame of .* Save the selection"):
        both[0].to_frame()
    with pytest.raises(JaxcovError, match=r"A Stata file of .* Write Parquet"):
        both[0].save(tmp_path / "out.dta")
    with pytest.raises(JaxcovError, match="cluster_rule= needs the whole panel"):
        both[0].to_panel(y="pay", cluster="home", cluster_rule="first")


def test_refusals_name_the_part_and_leave_no_files_behind(tmp_path):
    frame = pd.concat([DATA, DATA[:2]], ignore_index=True).astype({"age": object})
    frame.loc[len(frame) - 1, "age"] = "old"
    (scratch := tmp_path / "scratch").mkdir()
    parts = in_parts(frame, tmp_path / "parts", "csv")
    selection = on_disk(Selection, parts, scratch=scratch, **NAMES)
    before = set(scratch.iterdir())
    with pytest.raises(JaxcovError, match=r"'old' in line \d+ of .*2\.csv"):
        selection.keep("age > 20 and pay > 0")
    with pytest.raises(JaxcovError, match="has 2 such duplicates in all"):
        selection.min_years(1)
    assert set(scratch.iterdir()) == before
    assert selection.keep("pay > 0").losses["rows"].iloc[-1] == (frame["pay"] > 0).sum()
    del selection
    gc.collect()
    assert not list(scratch.iterdir())
