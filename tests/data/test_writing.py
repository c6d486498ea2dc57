import csv
import weakref

import numpy as np
import pandas as pd
import pytest

from jaxcov import JaxcovError
from jaxcov.report.tables.plain import csv_text
from jaxcov.tables.reading.formats import read_table
from jaxcov.tables.writing import write_table

FORMULAS = ["=1+1", "-2+A1", "+1+1", "@SUM(A1)", " =A1", "\t=A1", "-1-1", "-2\n+A1", "-x"]
HARMLESS = ["-2", "-0.5", "+3", "-.5", "-1e-05", "-1E5", "a-b", "1-2"]


def test_data_and_tables_guard_the_same_cells(tmp_path):
    frame = pd.DataFrame({"=name": FORMULAS + HARMLESS, "number": -1.5})
    write_table(frame, tmp_path / "data.csv")
    assert (tmp_path / "data.csv").read_text() == csv_text(frame)
    with (tmp_path / "data.csv").open(newline="") as file:
        words, numbers = zip(*csv.reader(file), strict=True)
    assert list(words) == ["'" + text for text in ["=name", *FORMULAS]] + HARMLESS
    assert set(numbers[1:]) == {"-1.5"}


def test_guarded_cells_are_read_back_as_they_were(tmp_path):
    words = ["=1+1", "-2+A1", "@home", "plain"]
    write_table(pd.DataFrame({"y": [1, 2, 3, 4], "word": words}), tmp_path / "data.csv")
    assert read_table(tmp_path / "data.csv")["word"].tolist() == words


@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "CSV.XZ", "parquet", "dta"])
def test_blocks_make_one_table(suffix, tmp_path):
    blocks = [
        pd.DataFrame({"id": [1, 2], "n": [5, 6], "job": [None, None], "y": np.float32([0.1, 2])}),
        pd.DataFrame({"id": [3], "n": [np.nan], "job": pd.Categorical(["é"]), "y": np.float32(3)}),
    ]
    write_table(iter([blocks[0], blocks[0][:0], blocks[1]]), path := tmp_path / f"data.{suffix}")
    found = read_table(path)
    expected = [[1, 5, np.float32(0.1)], [2, 6, 2], [3, np.nan, 3]]
    np.testing.assert_array_equal(found[["id", "n", "y"]].astype(float), np.array(expected, float))
    assert found["job"].fillna("").tolist() == ["", "", "é"]
    assert path.read_bytes().startswith(b"id") == (suffix in ("csv", "tsv"))


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet"])
def test_blocks_are_let_go_once_written(suffix, tmp_path):
    held = []

    def blocks():
        for _ in range(20):
            values = np.ones(10)
            held.append(weakref.ref(values))
            yield pd.DataFrame({"y": values}, copy=False)
            assert 1 <= sum(ref() is not None for ref in held) <= 3

    write_table(blocks(), tmp_path / f"data.{suffix}")
    assert len(read_table(tmp_path / f"data.{suffix}")) == 200


@pytest.mark.parametrize(
    ("second", "message"), [({"x": [2]}, "same columns"), ({"y": [0.5]}, "changes its type")]
)
def test_a_block_unlike_the_first_is_refused_and_the_old_file_stays(second, message, tmp_path):
    (path := tmp_path / "data.parquet").write_text("old")
    with pytest.raises(JaxcovError, match=message):
        write_table([pd.DataFrame({"y": [1]}), pd.DataFrame(second)], path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
