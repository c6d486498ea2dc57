"""Files that once gave wrong numbers in silence give the clean file's panel, or a refusal."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxcov
from jaxcov import JaxcovError, Panel, Selection, read_panel
from jaxcov.tables.reading.formats import read_table
from jaxcov.tables.writing import write_table

NAMES = {"id": "id", "time": "year", "y": "y"}
RANDOM = np.random.default_rng(0)
PEOPLE, YEARS = 60, np.arange(2001, 2006)
DATA = pd.DataFrame(
    {
        "id": np.repeat(np.sort(RANDOM.choice(np.arange(500, 90_000), PEOPLE, False)), len(YEARS)),
        "year": np.tile(YEARS, PEOPLE),
        "y": (10 + RANDOM.normal(size=PEOPLE).repeat(5) + RANDOM.normal(size=300) / 3).round(4),
        "educ": RANDOM.integers(1, 4, PEOPLE).repeat(5),
        "x": RANDOM.normal(size=300).round(3),
    }
)
HOLED = DATA.assign(y=DATA["y"].mask(RANDOM.random(300) < 0.1))


def assert_same(panel, frame=DATA):
    found, expected = panel.to_frame(), Panel(frame, **NAMES).to_frame()
    pd.testing.assert_frame_equal(found.astype({"id": int}), expected)


def by_year(folder, change=lambda part: part, name="2003.csv"):
    """A file for each year, of which 2003's is changed and has this name."""
    folder.mkdir(exist_ok=True)
    for year, part in DATA.groupby("year"):
        own = change(part) if year == 2003 else part
        own.to_csv(folder / (name if year == 2003 else f"{year}.csv"), index=False)
    return folder


def test_ids_with_marks_between_thousands_in_one_year(tmp_path):
    folder = by_year(tmp_path, lambda part: part.assign(id=part.id.map("{:,}".format)))
    assert_same(read_panel(folder, **NAMES))


@pytest.mark.parametrize(
    ("spelling", "code"),
    [("{:05d}", "similar_labels"), ("P{}", "unlinked_ids"), ("{}7", "unlinked_ids")],
)
@pytest.mark.parametrize("budget", [None, "0.0001"])
def test_ids_that_are_spelt_another_way_in_one_year(tmp_path, monkeypatch, spelling, code, budget):
    folder = by_year(tmp_path, lambda part: part.assign(id=part.id.map(spelling.format)))
    if budget:
        monkeypatch.setenv("JAXCOV_MEMORY_GB", budget)
    with pytest.raises(JaxcovError, match=code):
        read_panel(folder, **NAMES)
    assert read_panel(folder, **NAMES, accept=["similar_labels", "unlinked_ids"]).n_people > PEOPLE


def test_ids_that_are_numbered_anew_from_some_year_on():
    frame = DATA.assign(id=DATA.id + 10**6 * (DATA.year >= 2003))
    for read in (lambda: Panel(frame, **NAMES), lambda: Selection(frame, id="id", time="year")):
        with pytest.raises(JaxcovError, match="both before 2003 and from then on"):
            read()


def test_a_rotating_panel_is_linked_enough():
    start = 2001 + np.arange(300) // 5 % 4
    frame = DATA[(DATA.year >= start) & (DATA.year <= start + 1)]
    frame = pd.concat(frame.assign(id=frame.id + 10**6 * copy) for copy in range(4))
    assert Panel(frame, **NAMES).n_people == 4 * PEOPLE


def test_ids_that_have_lost_digits(tmp_path):
    with pytest.raises(JaxcovError, match="single precision"):
        Panel(DATA.assign(id=(4 * DATA.id + 2**24).astype("float32")), **NAMES)
    assert_same(Panel(DATA.astype({"id": "float32"}), **NAMES))
    DATA.assign(id=(DATA.id * 10**7 + 10**11).map("{:.5E}".format)).to_csv(tmp_path / "a.csv")
    with pytest.raises(JaxcovError, match="spreadsheet shortens"):
        read_panel(tmp_path / "a.csv", **NAMES)


def test_categories_that_differ_only_by_case():
    frame = DATA.assign(sex=np.where(DATA.educ == 1, "Male", np.where(DATA.educ == 2, "male", "f")))
    with pytest.raises(JaxcovError, match="'Male' and 'male'"):
        Panel(frame, **NAMES).split("sex")


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ({1: "college", 2: "school", 3: "none"}, "1 is 'none' in 2001.dta, and 'college' in 2003"),
        ({1: "1. None", 2: "School", 3: "College."}, None),
    ],
)
def test_value_labels_that_recode_a_control(tmp_path, labels, words):
    for year, part in DATA.groupby("year"):
        own = labels if year == 2003 else {1: "none", 2: "school", 3: "college"}
        pyreadstat.write_dta(part, tmp_path / f"{year}.dta", variable_value_labels={"educ": own})
    panel = read_panel(tmp_path, **NAMES)
    if words is None:
        assert panel.residualize("C(educ)").n_observations == len(DATA)
        return
    for use in (lambda: panel.residualize("C(educ)"), lambda: panel.where("educ == 1")):
        with pytest.raises(JaxcovError, match=words):
            use()


def test_a_control_that_is_words_in_one_year_and_codes_in_the_rest(tmp_path):
    words = {1: "low", 2: "middle", 3: "high"}
    folder = by_year(tmp_path, lambda part: part.assign(educ=part.educ.map(words)))
    with pytest.raises(JaxcovError, match=r"words in 2003\.csv"):
        read_panel(folder, **NAMES, where="educ == 'low'")


@pytest.mark.parametrize("name", ["2003.txt", "2003.CSV", "_2003.csv", "2003"])
def test_a_year_with_another_ending_is_read(tmp_path, name):
    (by_year(tmp_path, name=name) / "README.txt").write_text("Pay by year.\n")
    (tmp_path / "2002.csv.bak").write_text("an old copy")
    assert_same(read_panel(tmp_path, **NAMES))


def test_a_year_that_would_be_passed_over_is_refused(tmp_path):
    with pytest.raises(JaxcovError, match=r"late delivery\.txt has the panel's columns"):
        read_panel(by_year(tmp_path / "a", name="late delivery.txt"), **NAMES)
    folder = by_year(tmp_path / "b", name="2003.txt")
    with pytest.raises(JaxcovError, match=r"pattern leaves out 2003\.txt"):
        read_panel(folder / "*.csv", **NAMES)
    assert read_panel(by_year(tmp_path / "c") / "200[1-3].csv", **NAMES).n_observations == 180


@pytest.mark.parametrize("log", ["_delta_log/0.json", ".hoodie/a", "metadata/v1.metadata.json"])
def test_a_table_whose_log_may_delete_rows(tmp_path, log):
    (tmp_path / log).parent.mkdir()
    (tmp_path / log).write_text("{}")
    folder = by_year(tmp_path / "data")
    for path in (tmp_path, folder, folder / "*.csv"):
        with pytest.raises(JaxcovError, match="deleted or replaced"):
            read_panel(path, **NAMES)


def test_two_digit_years_across_2000():
    years = [1968, 1980, 1999, 2001, 2021]
    frame = DATA.assign(year=np.tile(years, PEOPLE))
    short = frame.assign(year=frame.year % 100)
    assert_same(Panel(short, **NAMES), frame)
    wide = short.pivot(index="id", columns="year", values="y").rename(columns="inc{:02d}".format)
    assert_same(Panel(wide, id="id", y="inc", wide=True), frame)
    quarters = Panel(short.assign(year=short.year.map("{:02d}q1".format)), **NAMES)
    assert quarters.to_frame()["time"][:5].tolist() == [f"{year}Q1" for year in years]
    with pytest.raises(JaxcovError, match="four digits"):
        Panel(DATA.assign(year=np.tile([1, 2, 3, 4, 99], PEOPLE)), **NAMES)


def test_a_birth_with_two_digits_is_in_the_past():
    rows = Selection(DATA.assign(birth="31/03/45"), id="id", time="year")
    assert set(rows.define("born", "year(birth)").to_frame()["born"]) == {1945}


@pytest.mark.parametrize("style", ["one space", "right", "left", "tabs and spaces"])
def test_a_blank_cell_among_spaces(tmp_path, style):
    frame = HOLED.assign(y=HOLED.y.map("{:.4f}".format).replace("nan", ""))
    rows = [list(frame), *frame.astype(str).to_numpy()]
    join = {
        "one space": " ".join,
        "right": lambda row: "".join(cell.rjust(9) for cell in row),
        "left": lambda row: "".join(cell.ljust(9) for cell in row).rstrip(),
        "tabs and spaces": lambda row: "".join(cell.ljust(9) for cell in row) + "\t",
    }[style]
    (tmp_path / "a.txt").write_text("".join(join(row) + "\r\n" for row in rows))
    assert_same(read_panel(tmp_path / "a.txt", **NAMES, delimiter="space"), HOLED)


def test_a_blank_cell_whose_place_is_lost(tmp_path):
    (tmp_path / "a.txt").write_text(HOLED.to_csv(sep=" ", index=False).replace("  ", " "))
    with pytest.raises(JaxcovError, match="spaces do not show which are blank"):
        read_panel(tmp_path / "a.txt", **NAMES)


@pytest.mark.parametrize("columns", [None, "id,year,y"])
def test_fixed_width_fields(tmp_path, columns):
    lines = (f"{r.year}{r.id:08d}{r.y * 1e4:09.0f}\n" for r in DATA.itertuples())
    (tmp_path / "a.dat").write_text("".join(lines))
    with pytest.raises(JaxcovError, match="fixed-width"):
        read_panel(tmp_path / "a.dat", **NAMES, columns=columns)


def test_havens_missing_values_need_no_labels(tmp_path):
    stored = gzip.decompress(Path(__file__).with_name("r").joinpath("panel.rds").read_bytes())
    assert b"labels" in stored
    (tmp_path / "a.rds").write_bytes(stored.replace(b"labels", b"unused"))
    np.testing.assert_array_equal(
        read_table(tmp_path / "a.rds", ["id", "coded"])["coded"], [1, 2, np.nan, 4, 5, np.nan]
    )


def test_whole_numbers_at_the_top_of_statas_long_survive(tmp_path):
    ids = [5, 2_147_483_620, 2_147_483_621, 2_147_483_647]
    for kind in ("int32", "int64", "Int64", "uint32"):
        write_table(pd.DataFrame({"id": pd.array(ids, kind)}), tmp_path / "a.dta")
        assert pyreadstat.read_dta(tmp_path / "a.dta")[0]["id"].tolist() == ids
        assert read_table(tmp_path / "a.dta")["id"].tolist() == ids


@pytest.mark.parametrize("extrapolation", ["na", "extend"])
def test_a_spline_of_degree_0_outside_its_bounds(extrapolation):
    bounds = f"lower_bound=-1, upper_bound=9, extrapolation='{extrapolation}'"
    spline = f"bs(x, knots=[0], degree=0, {bounds})"
    with pytest.raises(JaxcovError, match="outside its bounds"):
        Panel(DATA, **NAMES).residualize(spline)
    assert Panel(DATA[DATA.x > -1], **NAMES).residualize(spline).n_people == PEOPLE


@pytest.mark.parametrize("budget", [None, "0.0001"])
def test_a_condition_and_a_lagged_control_see_rows_with_no_earnings(tmp_path, monkeypatch, budget):
    frame = HOLED.assign(works=HOLED.y.notna() * 1, before=HOLED.groupby("id").x.shift())
    frame.sample(frac=1, random_state=0).to_csv(path := tmp_path / "a.csv", index=False)
    net = Panel(frame, **NAMES).residualize("before").to_frame()
    if budget:
        monkeypatch.setenv("JAXCOV_MEMORY_GB", budget)
    always = frame[frame.groupby("id").works.transform("min") == 1]
    conditions = {"person_min(works) == 1": always, "lag(x) > 0": frame[frame.before > 0]}
    found = [
        (panel, expected)
        for condition, expected in conditions.items()
        for panel in (
            read_panel(path, **NAMES, where=condition),
            read_panel(path, **NAMES).where(condition),
        )
    ]
    lagged = read_panel(path, **NAMES, controls="lag(x)")
    monkeypatch.undo()
    for panel, expected in found:
        assert_same(panel, expected)
    pd.testing.assert_frame_equal(lagged.to_frame(), net)


def test_a_condition_comes_before_the_checks(tmp_path):
    others = DATA.assign(y=-np.inf, extra=1)
    pd.concat([others, DATA.assign(extra=0)]).to_csv(tmp_path / "a.csv", index=False)
    panel = read_panel(tmp_path / "a.csv", **NAMES, where="extra == 0")
    assert_same(panel)
    assert "Left out 300 rows that do not meet extra == 0." in str(panel)


@pytest.mark.parametrize("expression", ["lag(x)", "previous(x)", "person_first(x)"])
def test_rows_of_one_period_that_disagree_give_no_lag(expression):
    def define(extra):
        return Selection(pd.concat([DATA, extra]), id="id", time="year").define("z", expression)

    with pytest.raises(JaxcovError, match="several rows for 2001 that disagree"):
        define(DATA[:1].assign(x=99))
    assert define(DATA[:1]).losses["rows"].iloc[-1] == 301


@pytest.mark.parametrize("years", [[1999, 2001, 2003, 2005, 2007], [1995, 1996, 1997, 1999, 2001]])
def test_a_lag_between_biennial_waves(years):
    rows = Selection(DATA.assign(year=np.tile(years, PEOPLE)), id="id", time="year")
    with pytest.raises(JaxcovError, match=r"previous\(x\) for the wave before"):
        rows.define("z", "lag(x)")
    found = rows.define("z", "previous(x)").to_frame()["z"]
    np.testing.assert_array_equal(found, DATA.groupby("id").x.shift())


def test_a_control_that_reads_rows_by_their_order():
    with pytest.raises(JaxcovError, match="reads other rows by their order"):
        Panel(DATA, **NAMES).residualize("I(np.cumsum(x))")


def test_moments_that_are_not_what_they_were_taken_for():
    levels = Panel(DATA, **NAMES).moments().to_frame()[["s", "t", "value"]]
    changes = Panel(DATA, **NAMES).moments(differences=True).to_frame()[["s", "t", "value"]]
    with pytest.raises(JaxcovError, match=r"differences=True.*like_changes"):
        jaxcov.read_moments(changes)
    with pytest.raises(JaxcovError, match="like_levels"):
        jaxcov.read_moments(levels, differences=True)
    with pytest.raises(JaxcovError, match="correlations"):
        jaxcov.read_moments(DATA.pivot(index="id", columns="year", values="y").corr())


def test_gmmcovearn_screens_its_earnings():
    wide = HOLED.fillna(-9).pivot(index="id", columns="year", values="y").add_prefix("y")
    with pytest.raises(JaxcovError, match="survey_codes"):
        jaxcov.gmmcovearn(wide, "y", yearn=5)
