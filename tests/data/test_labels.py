from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from jaxcov import Panel, read_panel
from jaxcov.tables.columns import numbers
from jaxcov.tables.reading.formats import read_table

NAMES = {"id": "id", "time": "year", "y": "y"}
Y = [1.0, 2.5, 4.0, 3.5, 0.5, 1.5, 9.0, 7.0]
FRAME = pd.DataFrame({"id": np.repeat([1, 2, 3, 4], 2), "year": [1984, 1985] * 4, "y": Y})


def with_jobs(path, one, other):
    frame = FRAME.assign(job=[one] * 4 + [other] * 4)
    if path.suffix == ".csv":
        frame.to_csv(path, index=False)
    else:
        book = openpyxl.Workbook()
        for row in [list(frame), *frame.to_numpy().tolist()]:
            book.active.append(row)
        book.save(path)
    return path


@pytest.mark.parametrize("name", ["data.csv", "data.xlsx"])
@pytest.mark.parametrize(
    "jobs", [("01", "1"), ("1.1", "1.10"), (1.1, "1.10"), ("01", 1), ("1" * 20, "1" * 19 + "2")]
)
def test_labels_that_look_like_one_number_stay_apart(jobs, name, tmp_path):
    path = with_jobs(tmp_path / name, *jobs)
    panel = read_panel(path, **NAMES, cohort="job")
    assert panel.to_frame()["cohort"].tolist() == [str(jobs[0])] * 4 + [str(jobs[1])] * 4
    assert list(panel.split("job")) == list(map(str, jobs))
    within = Y - np.repeat([np.mean(Y[:4]), np.mean(Y[4:])], 4)
    np.testing.assert_allclose(panel.residualize("C(job)").to_frame()["y"], within)
    assert numbers(read_table(path)["job"])[[0, -1]].tolist() == list(map(float, jobs))


def test_labels_kept_apart_by_a_zero_are_warned_of(tmp_path):
    panel = read_panel(with_jobs(tmp_path / "data.csv", "1.1", "1.10"), **NAMES, cohort="job")
    assert [notice.code for notice in panel.notices] == ["similar_labels"]


@pytest.mark.parametrize("pair", [("1", "1.0"), ("-0.00", "0.00"), ("01", "02"), (".5", "0.5")])
def test_other_spellings_of_numbers_stay_numbers(pair, tmp_path):
    assert read_table(with_jobs(tmp_path / "data.csv", *pair))["job"].dtype.kind in "if"


def test_labels_stay_apart_in_the_columns_of_a_wide_table():
    wide = {"y1": [1.0, 2.0], "y2": [3.0, 5.0], "job1": ["01", "1"], "job2": ["01", "1"]}
    assert list(Panel(pd.DataFrame(wide), wide=True, y="y").split("job")) == ["01", "1"]


@pytest.mark.parametrize(("first", "scale"), [(10**20, 0), (10**17, 2), (10**20, 10), (0, 10)])
def test_decimal_ids_keep_every_digit(first, scale, tmp_path):
    ids = pa.array([Decimal(first + i) for i in FRAME["id"].tolist()], pa.decimal128(38, scale))
    y = pa.array(map(Decimal, Y), pa.decimal128(10, 2))
    parquet.write_table(pa.table({"id": ids, "year": FRAME["year"], "y": y}), tmp_path / "data")
    found = read_panel(tmp_path / "data", **NAMES).to_frame()
    assert [int(each) - first for each in found["id"]] == FRAME["id"].tolist()
    assert found["y"].tolist() == Y


@pytest.mark.parametrize("kind", ["int32", "int64", "float32", "float64", "csv"])
def test_the_integer_na_of_r_is_missing(kind, tmp_path):
    educ = np.array([12, 12, -(2**31), 9, 16, 16, 11, 11])
    if kind == "csv":
        FRAME.assign(educ=educ).to_csv(tmp_path / "data.csv", index=False)
        panel = read_panel(tmp_path / "data.csv", **NAMES, person_weight="educ")
    else:
        panel = Panel(FRAME.assign(educ=educ.astype(kind)), **NAMES, person_weight="educ")
    assert panel.to_frame()["person_weight"].tolist() == [12, 12, 9, 9, 16, 16, 11, 11]
    assert "r_missing" in [notice.code for notice in panel.notices]
    assert panel.residualize("educ").n_observations == 7
