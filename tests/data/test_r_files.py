import gzip
from pathlib import Path

import numpy as np
import pytest

from jaxcov import JaxcovError, read_panel
from jaxcov.tables.reading.formats import read_table

FILES = Path(__file__).parent / "r"  # written by R itself, with the script that is there
NAMES = {"id": "id", "time": "year", "y": "y"}
Y = [1.25, 1.5, -0.5, 2.125, 0.75]


@pytest.mark.parametrize("name", ["panel.rds", "table.rds", "tibble.rds", "workspace.RData"])
def test_each_way_of_saving_gives_the_panel(name):
    found = read_panel(FILES / name, **NAMES).to_frame()
    assert found["y"].tolist() == Y
    assert found["id"].tolist() == [7, 7, 10, 10, 10]
    assert found["time"].tolist() == [1984, 1986, 1984, 1985, 1986]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("educ", [12, 12, None, 16, 16, 17]),
        ("union", [1, None, 0, 1, 1, 0]),
        ("job", ["01", "01", None, "1", "1", "1"]),
        ("region", ["Süd", None, "Süd", "Юг", "Юг", "Юг"]),
        ("west", ["Süd"] * 3 + ["Nord"] * 3),
        ("long", [2**53 + 1] * 3 + [None] + [2**53] * 2),
        ("wave", [1997, 1999, 2001] * 2),
        ("coded", [1, 2, None, 4, 5, None]),
        ("scaled", pytest.approx(np.repeat([-1, 1], 3) * (5 / 6) ** 0.5)),
    ],
)
def test_each_kind_of_column(name, values):
    column = read_table(FILES / "panel.rds", ["id", name])[name]
    assert column.astype(object).where(column.notna(), None).tolist() == values


@pytest.mark.parametrize("time", ["day", "tokyo", "local", "quarter", "month"])
def test_each_kind_of_date(time):
    found = read_panel(FILES / "panel.rds", id="id", time=time, y="y").to_frame()["time"]
    expected = ["M1", "M4", "M10"] if time == "month" else ["Q1", "Q2", "Q4"]
    assert found.tolist()[2:] == [f"1984{part}" for part in expected]


def test_one_of_several_frames_is_chosen_by_name():
    with pytest.raises(JaxcovError, match=r"small, doubled.*sheet="):
        read_panel(FILES / "two.rda", **NAMES)
    doubled = read_panel(FILES / "two.rda", **NAMES, sheet="doubled")
    assert doubled.to_frame()["y"].tolist() == [2 * y for y in Y]
    with pytest.raises(JaxcovError, match="Did you mean 'small'"):
        read_panel(FILES / "two.rda", **NAMES, sheet="smal")


def test_what_is_no_table_is_refused():
    with pytest.raises(JaxcovError, match="no data frame"):
        read_table(FILES / "vector.rds")
    with pytest.raises(JaxcovError, match=r"'nested' .* holds lists"):
        read_table(FILES / "panel.rds", ["nested"])


@pytest.mark.parametrize("share", [0.01, 0.3, 0.6, 0.99])
def test_a_file_cut_short_is_refused(share, tmp_path):
    whole = gzip.decompress((FILES / "panel.rds").read_bytes())
    (tmp_path / "cut.rds").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(JaxcovError, match="cut short"):
        read_panel(tmp_path / "cut.rds", **NAMES)
