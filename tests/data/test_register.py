"""A register in blocks on disk must be the panel that one frame of all its rows gives."""

import copy
import gc
import os
import signal
import stat
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

from jaxcov import JaxcovError
from jaxcov.errors import spelling_options
from jaxcov.people import first_stage
from jaxcov.people.gathering import gathered
from jaxcov.people.histories import Histories, Outline
from jaxcov.people.origin import input_parts, open_panel
from jaxcov.people.register import workspace

SMALL = "0.0001"  # GB cells


def register(people=100):
    rng = np.random.default_rng(0)
    person, period = np.divmod(np.arange(people * 12), 12)
    frame = pd.DataFrame(
        {
            "id": 7 * person + 3,
            "year": 2000 + period // 4,
            "time": [f"{2000 + p // 4}Q{p % 4 + 1}" for p in period],
            "y": rng.normal(size=len(person)) + person % 3,
            "h": period + person % 9 - 2,
            "born": 1950 + person % 4 + 10 * (person == 5),
            "home": person // 3 % 25,
            "w": 1 + person % 5 / 4,
            "x": rng.gamma(2, size=len(person)),
            "job": rng.choice(["cook", "vet", "clerk"], len(person)),
        }
    )
    frame.loc[(person == 8) & (period == 7), "job"] = "abbot"  # the first level, in one block
    frame.loc[(person == 9) & (period == 7), "h"] += 2  # one block alone has reports
    frame.loc[period == 5, "y"] = np.nan  # a wave that goes
    for name in ("y", "x", "home", "h"):
        frame[name] = frame[name].mask(rng.random(len(frame)) < 0.04)
    return frame.sample(frac=0.95, random_state=0).reset_index(drop=True)


DATA = register()


def opened(data, client=None, **options):
    return open_panel(data, {"id": "id", "time": "time", "y": "y"} | options, client)


def by_year(frame, folder, suffix="parquet", **options):
    folder.mkdir(exist_ok=True)
    for year, rows in frame.groupby("year"):
        getattr(rows, f"to_{suffix}")(folder / f"{year}.{suffix}", index=False, **options)
    return folder


@pytest.fixture
def folder(tmp_path):
    return by_year(DATA, tmp_path / "parts")


@pytest.fixture
def scratch(tmp_path):
    (tmp_path / "scratch").mkdir()
    return tmp_path / "scratch"


@pytest.fixture
def on_disk(monkeypatch, scratch):
    # So small a budget sends these few rows to disk, but it would make blocks of a person or two.
    monkeypatch.setattr(workspace, "_BYTES_A_CELL", 40)

    def read(data, **roles):
        with monkeypatch.context() as patch:
            patch.setenv("JAXCOV_MEMORY_GB", SMALL)
            source = opened(data, scratch=scratch, **roles)
        assert not isinstance(source.people, Histories)
        return source

    return read


def assert_same(source, expected, atol=1e-10):
    people, whole = source.people, expected.people
    for field in fields(Outline):
        if field.name != "level":
            np.testing.assert_equal(*(getattr(p.outline, field.name) for p in (people, whole)))
    blocks = list(people.map(copy.copy, ""))
    row = {name: i for i, name in enumerate(whole.ids.tolist())}
    for block in blocks if not isinstance(people, Histories) else ():
        rows = [row[name] for name in block.ids.tolist()]
        assert rows == sorted(rows)
        if whole.cluster is None:
            assert block.units.tolist() == rows
        else:
            np.testing.assert_array_equal(block.units[block.cluster], whole.cluster[rows])
            assert np.isin(whole.cluster, block.units).sum() == len(rows)
    joined = people.in_memory("a test")
    for name in ("ids", "waves", "entry", "experience", "cohort", "cluster", "weight"):
        np.testing.assert_equal(getattr(joined, name), getattr(whole, name))
    np.testing.assert_allclose(joined.y, whole.y, atol=atol)
    if stage := whole.first_stage:
        assert joined.first_stage.columns == stage.columns
        np.testing.assert_allclose(
            joined.first_stage.design.toarray(), stage.design.toarray(), atol=100 * atol
        )
        np.testing.assert_allclose(joined.first_stage.coefficients, stage.coefficients, 1e4 * atol)


EVERY_ROLE = {"experience": "h", "cohort": "born", "cluster": "home", "person_weight": "w"}


@pytest.mark.parametrize("roles", [{}, {"experience": "h"}, EVERY_ROLE])
def test_blocks_are_the_panel_in_memory(folder, on_disk, roles):
    source = on_disk(folder, **roles)
    assert len(list(source.people.map(copy.copy, ""))) > 3
    assert_same(source, opened(DATA, **roles))


def test_blocks_hold_the_rows_of_the_files(folder, on_disk):
    histories = gathered(list(on_disk(folder).people.map(copy.copy, "")))
    table = DATA.dropna(subset="y").pivot(index="id", columns="time", values="y")
    np.testing.assert_array_equal(histories.y, table)
    np.testing.assert_array_equal(histories.ids, table.index)


def test_a_small_folder_is_held_in_memory(folder, scratch):
    source = opened(folder, scratch=scratch, **EVERY_ROLE).residualize("x + job")
    assert isinstance(source.people, Histories)
    assert not list(scratch.iterdir())
    assert_same(source, opened(DATA, **EVERY_ROLE).residualize("x + job"))


@pytest.mark.parametrize(
    "formula",
    [
        "C(time) + job * x",
        "C(np.floor(x)) + C(born, contr.sum) + I(job == 'abbot')",
        "poly(x, 3):job + bs(x, df=6) + bs(h, knots=[3, 8])",
        "cr(x, df=4, constraints='center') + scale(np.log(center(w) + 5)):standardize(h) - 1",
        "C(born) + born + C(home)",
    ],
)
def test_the_first_stage(folder, on_disk, formula, monkeypatch):
    monkeypatch.setattr(first_stage, "_SLICE_ROWS", 150)
    expected = opened(DATA, **EVERY_ROLE).residualize(formula)
    assert_same(on_disk(folder, **EVERY_ROLE).residualize(formula), expected, 1e-9)


def test_a_cubic_in_the_raw_year(folder, on_disk):
    fitted = on_disk(folder).residualize("time + I(time**2) + I(born**3) + I(born**2) + born")
    expected = opened(DATA).residualize("poly(time, 2) + poly(born, 3)")
    np.testing.assert_allclose(fitted.people.in_memory("a test").y, expected.people.y, atol=1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        "I(x - x.mean())",
        "I(x / np.max(x))",
        "I(x@x*x)",
        "I(np.matmul(x, x) * x)",
        "I(1 * x.isin(born))",
    ],
)
def test_a_control_that_would_differ_between_blocks_is_refused(folder, on_disk, formula):
    with pytest.raises(JaxcovError, match="may depend on other rows"):
        on_disk(folder).residualize(formula)


def test_split(tmp_path, on_disk):
    frame = DATA.assign(group=np.where(DATA["id"] < 40, "few", DATA["born"] % 2))
    groups, _ = (
        on_disk(by_year(frame, tmp_path / "parts"), cluster="home").residualize("x").split("group")
    )
    expected, _ = opened(frame, cluster="home").residualize("x").split("group")
    assert list(groups) == list(expected) == ["0", "1", "few"]
    for name, group in groups.items():
        assert_same(group, expected[name])


@pytest.mark.parametrize("suffix", ["parquet", "csv", "csv.gz"])
def test_one_large_file(tmp_path, on_disk, suffix):
    frame = pd.concat(DATA.assign(id=DATA["id"] + k) for k in range(2))
    path = tmp_path / f"all.{suffix}"
    if suffix == "parquet":
        frame.to_parquet(path, row_group_size=100, index=False)
    else:
        frame.assign(note='two\n"lines"').to_csv(path, index=False)
    expected = opened(frame, experience="h").residualize("job")
    assert_same(on_disk(path, experience="h").residualize("job"), expected)


def test_ids_and_labels_of_other_types_in_other_parts(tmp_path, on_disk):
    frame = DATA.assign(
        id=DATA["id"].astype(str), code=DATA["home"].fillna(0).map("{:02.0f}".format)
    )
    late = frame["year"] == 2002
    frame.loc[late & (DATA["id"] == 3), "id"] = "003"
    frame.loc[late & (DATA["id"] == 10), ["id", "code"]] = "p10", "A1"
    folder = by_year(frame, tmp_path / "parts", "csv")
    (folder / "2000.csv").unlink()
    frame[frame["year"] == 2000].astype({"id": float}).to_parquet(folder / "2000.parquet")
    expected = opened(frame, accept="similar_labels").residualize("C(code)")
    assert "similar_labels" in [notice.code for notice in expected.people.notices]
    assert_same(on_disk(folder, accept="similar_labels").residualize("C(code)"), expected)


def test_gaps_in_every_kind_of_column(tmp_path, on_disk):
    frame = DATA.assign(
        id=(DATA["id"] + 2**60).astype("Int64").mask(DATA.index % 37 == 0),
        time=DATA["time"].mask(DATA.index % 41 == 0),
        job=DATA["job"].mask(DATA.index % 7 == 0),
        rich=(DATA["x"] > 2).astype("boolean").mask(DATA.index % 11 == 0),
        kind=pd.Categorical(DATA["born"].mask(DATA.index % 13 == 0).map("{:.0f}".format, "ignore")),
        x=DATA["x"].astype("float32"),
    )
    source = on_disk(by_year(frame, tmp_path / "parts"), cluster="home")
    formula = "job + rich + kind + x"
    assert_same(source.residualize(formula), opened(frame, cluster="home").residualize(formula))


def test_the_calendar_and_the_unit_of_experience_come_from_all_parts(tmp_path, on_disk):
    frame = DATA.assign(
        time=pd.PeriodIndex(DATA["time"], freq="Q").to_timestamp(), h=DATA["h"] // 4
    )
    parts = by_year(frame.assign(year=DATA["time"]), tmp_path / "parts")
    assert_same(on_disk(parts, experience="h"), opened(frame, experience="h"))


def test_the_time_column_may_be_experience_too(tmp_path, on_disk):
    frame = DATA.assign(time=DATA["year"] - 1997).drop_duplicates(["id", "time"])
    people = on_disk(
        by_year(pd.concat([frame, frame.assign(id=frame["id"] + 1)]), tmp_path / "parts"),
        experience="time",
    ).people
    assert people.outline.strata.tolist() == [[0, 0]]


def test_folders_that_stand_for_columns(tmp_path, on_disk):
    DATA.to_parquet(tmp_path / "parts", partition_cols=["born", "time"], index=False)
    (tmp_path / "parts" / "_SUCCESS").touch()
    assert_same(on_disk(tmp_path / "parts", cohort="born"), opened(DATA, cohort="born"))


def test_wide_parts(tmp_path, on_disk):
    wide = DATA.pivot(index="id", columns="time", values="y").add_prefix("y").reset_index()
    parts = by_year(wide.assign(year=wide["id"] % 2), tmp_path / "parts")
    assert_same(on_disk(parts, wide=True), opened(wide, wide=True))


def test_a_decimal_comma_in_one_part_settles_the_others(tmp_path):
    (tmp_path / "1.csv").write_text("id;time;y\n1;2000;9,5\n2;2000;8,25\n")
    (tmp_path / "2.csv").write_text("id;time;y\n1;2001;9,125\n2;2001;8,375\nSource: made up\n")
    assert opened(tmp_path).people.y.tolist() == [[9.5, 9.125], [8.25, 8.375]]
    (tmp_path / "3.csv").write_text("id,time,y\n1,2002,9.5\n2,2002,8.25\n")
    (tmp_path / "4.csv").write_text("id,time,y\n1,2003,9.125\n2,2003,8.375\n")
    assert opened(tmp_path).people.y[:, 2:].tolist() == [[9.5, 9.125], [8.25, 8.375]]
    (tmp_path / "3.csv").unlink()
    (tmp_path / "4.csv").write_text("id\ttime\ty\n1\t2003\t9.125\n2\t2003\t8.375\n")
    with pytest.raises(JaxcovError, match=r"decimal mark is ',' in .*4\.csv does not show"):
        opened(tmp_path)


def test_patterns_and_stray_files(folder):
    (folder / "notes.txt").write_text("From the tax office.")
    assert [path.name for path in input_parts(folder / "200[01].*")] == [
        "2000.parquet",
        "2001.parquet",
    ]
    assert len(input_parts(folder)) == 3
    DATA[DATA["year"] == 2001].assign(more=1).to_parquet(folder / "2001.parquet", index=False)
    said = {notice.code: notice.message for notice in opened(folder).people.notices}
    assert "notes.txt" in said["other_files"]
    assert "2001.parquet" in said["other_columns"]
    with pytest.raises(JaxcovError, match="no file in"):
        opened(folder / "*.csv")


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-100])


def overwritten(path):
    content = path.read_bytes()
    path.write_bytes(content[:4] + bytes(3000) + content[3004:])


def rewritten(change):
    return lambda path: change(pd.read_parquet(path)).to_parquet(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (cut_short, r"2001\.parquet.*damaged"),
        (overwritten, r"2001\.parquet.*damaged"),
        (rewritten(lambda f: f.rename(columns={"y": "pay"})), r"no column 'y' in .*2001\.parquet"),
        (
            rewritten(lambda f: f.assign(y=["ten", *["1"] * (len(f) - 1)])),
            r"2001\.parquet.*'ten' in row 1\.",
        ),
        (rewritten(lambda f: f.assign(y=np.inf)), r"infinite.*row \d+ of .*2001\.parquet"),
        (
            rewritten(lambda f: pd.concat([DATA[DATA["year"] == 2000][:1], f])),
            r"more than one row .*row 1 of .*2000\.parquet and row 1 of .*2001\.parquet",
        ),
        (rewritten(lambda f: f.assign(home=f["home"] + 1)), "cluster must be constant"),
    ],
)
def test_a_bad_part_is_named_and_nothing_is_left_behind(folder, on_disk, scratch, damage, message):
    damage(folder / "2001.parquet")
    with pytest.raises(JaxcovError, match=message) as caught:
        on_disk(folder, cluster="home")
    assert caught.traceback
    assert not list(scratch.iterdir())


def test_a_part_that_changes_is_refused_and_the_panel_stays(folder, on_disk, scratch):
    source = on_disk(folder)
    before = set(scratch.iterdir())
    DATA[:5].to_parquet(folder / "2001.parquet")
    with pytest.raises(JaxcovError, match=r"2001\.parquet has changed"):
        source.residualize("x")
    assert set(scratch.iterdir()) == before
    assert_same(source, opened(DATA))


def test_temporary_files_are_private_and_go_with_the_panel(folder, on_disk, scratch):
    source = on_disk(folder).residualize("x")
    assert {stat.S_IMODE(path.stat().st_mode) for path in scratch.iterdir()} == {0o700}
    del source
    gc.collect()
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1])
def test_temporary_files_go_when_the_process_is_stopped(folder, scratch, ending):
    program = f"""
import os, signal
from jaxcov.people.origin import open_panel
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)  # nohup would have it ignored
source = open_panel({str(folder)!r}, dict(scratch={str(scratch)!r}, id="id", time="time", y="y"))
print(len(os.listdir({str(scratch)!r})), flush=True)
signal.raise_signal({int(ending)})
"""
    env = os.environ | {"JAXCOV_MEMORY_GB": "0.00025"}
    run = subprocess.run([sys.executable, "-c", program], env=env, capture_output=True, check=False)
    assert (int(run.stdout) > 0, run.returncode) == (True, -ending)
    assert not list(scratch.iterdir())


def test_a_cluster_beyond_the_budget_is_refused(tmp_path, on_disk):
    with pytest.raises(JaxcovError, match="use smaller clusters"):
        on_disk(by_year(DATA.assign(home=1), tmp_path / "parts"), cluster="home")


def test_lines_and_counts_of_text_parts(tmp_path, on_disk):
    parts = by_year(DATA, tmp_path / "parts", "csv")
    for path in parts.iterdir():
        path.write_text(path.read_text() + "Source: made up\n")
    notices = on_disk(parts).residualize("x").people.outline.notices
    assert [n.message[:25] for n in notices if "notes" in n.message] == [
        "Left out 3 lines of notes"
    ]
    lines = (parts / "2002.csv").read_text().splitlines()[:-1]
    (parts / "2002.csv").write_text("\n".join([*lines, lines[1]]))
    with pytest.raises(JaxcovError, match=rf"line 2 of .*2002\.csv and line {len(lines) + 1} of"):
        on_disk(parts)


def test_gathering_beyond_the_budget_names_the_purpose(folder, on_disk, monkeypatch):
    people = on_disk(folder).people
    monkeypatch.setenv("JAXCOV_MEMORY_GB", "0.00001")
    with pytest.raises(JaxcovError, match="Maximum likelihood takes the whole panel into memory"):
        people.in_memory("maximum likelihood")


@pytest.mark.slow
def test_dask_workers_do_the_work_and_one_may_be_killed(folder, on_disk, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "killed"

    def dies_once(block):
        if not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return os.getpid(), len(block.ids)

    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        source = on_disk(folder, client=client, **EVERY_ROLE).residualize("bs(x, df=4) + job")
        expected = opened(DATA, **EVERY_ROLE).residualize("bs(x, df=4) + job")
        processes, sizes = zip(*source.people.map(dies_once, ""), strict=True)
        assert marker.exists()
        assert os.getpid() not in processes
        assert sum(sizes) == len(expected.people.ids)
        assert_same(source, expected)
        with (
            spelling_options(lambda name, value: f"<{name}>"),
            pytest.raises(JaxcovError, match="<missing>"),
        ):
            on_disk(folder, client=client, experience="job")
