import pandas as pd
import pytest

from jaxcov import JaxcovError, Panel, Selection, read_panel
from jaxcov.tables.reading.formats import read_table

LONG = read_table("example:wagepan").iloc[:400]
PAIR = {"a": [1.0, 2.0], "b": [3.0, 5.0]}


@pytest.mark.parametrize("spelling", ["{}{}", "{}_{}", "{}.{}", " {} {} "])
def test_a_wide_file_gives_the_long_result(spelling, tmp_path):
    wide = LONG.pivot(index=["nr", "educ"], columns="year", values=["lwage", "exper", "hours"])
    wide.columns = [spelling.format(stub.upper(), year) for stub, year in wide.columns]
    wide.iloc[:, ::-1].to_csv(path := tmp_path / "wide.csv", sep=";", decimal=",")
    shared = {"id": "nr", "y": "lwage", "experience": "exper"}
    formula = "C(year) + educ + hours"
    pd.testing.assert_frame_equal(
        read_panel(path, wide=True, **shared).residualize(formula).to_frame(),
        Panel(LONG, time="year", **shared).residualize(formula).to_frame(),
    )


@pytest.mark.parametrize(
    ("stub", "columns", "labels"),
    [
        ("inc", ["inc_1984q4", "inc_1985q1"], ["1984Q4", "1985Q1"]),
        ("inc_", ["inc_1984m12", "inc_1985m1"], ["1984M12", "1985M1"]),
        ("lwage", ["lwage81", "lwage83"], ["81", "83"]),
        ("y", ["y99", "y00"], ["1999", "2000"]),
        ("y", ["y9", "y10"], ["9", "10"]),
        ("y*r", ["y1984r", "y1985r"], ["1984", "1985"]),
    ],
)
def test_suffixes(stub, columns, labels):
    frame = pd.DataFrame(dict(zip(columns, PAIR.values(), strict=True)))
    histories = Panel(frame.assign(y2_1984=0, year=0, yr81=0), y=stub, wide=True)._histories
    assert [histories.calendar.label(wave) for wave in histories.waves] == labels
    assert histories.y.tolist() == [[1, 3], [2, 5]]


def test_a_yearly_stub_serves_its_quarters_and_gaps_are_filled():
    frame = pd.DataFrame({"y1984q4": [1.0, 2], "y1985q1": [3.0, 5], "age1984": [20, 22]})
    panel = Panel(frame, y="y", wide=True, experience="age", entry_age=20)
    assert panel.to_frame()["experience"].tolist() == [0, 1, 8, 9]


def test_a_totals_row_is_not_a_person(tmp_path):
    (path := tmp_path / "wide.csv").write_text("id,y1,y2\n1,1,3\n2,2,5\nTotal,3,8\n")
    assert read_panel(path, id="id", y="y", wide=True).n_people == 2


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (["y1984", "y1985"], {"id": "id", "time": "year"}, "pass wide=True"),
        (["pay1984", "pay1985"], {"wide": True}, "stubs are: pay"),
        (["y1984", "y_1984"], {"wide": True}, "are both 'y' in 1984"),
        (["y1984", "y19850"], {"wide": True}, "19850"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises(JaxcovError, match=message):
        Panel(pd.DataFrame(dict(zip(columns, PAIR.values(), strict=True))), y="y", **options)


def test_a_stub_with_two_digit_years_serves_the_quarters_of_those_years():
    frame = pd.DataFrame({"y1996q1": [1.0, 2], "y1996q2": [3.0, 5]})
    frame = frame.assign(educ84=8, educ85=9, educ96=12)
    rows = Selection(frame, wide="y").to_frame(columns="educ")
    assert rows["educ"].tolist() == [12] * 4


def test_year_follows_the_period_when_rows_are_backdated():
    rows = Selection(pd.DataFrame({"y1984": [1.0], "y1985": [2.0]}), wide="y").backdate()
    assert rows.keep("year == 1984").to_frame()[["time", "y"]].to_numpy().tolist() == [[1984, 2]]
