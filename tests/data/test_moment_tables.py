import numpy as np
import pandas as pd
import pytest

from jaxcov import JaxcovError
from jaxcov.tables.matrices import read_omega
from jaxcov.tables.moment_tables import read_moment_table

FULL = "year,1980,1981,1983\n1980,0.5,0.25,0.1\n1981,0.25,0.6,0.3\n1983,0.1,0.3,0.7\n"
MATRIX = np.array([[0.5, 0.25, 0.1], [0.25, 0.6, 0.3], [0.1, 0.3, 0.7]])
YEARS = [1980, 1981, 1983]
FRAME = pd.DataFrame(MATRIX, YEARS, YEARS)
EXPECTED = {(s, t): FRAME.loc[s, t] for s in YEARS for t in YEARS if s <= t}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / "moments.csv").write_text(text)
        return path

    return save


def as_pairs(table):
    return dict(zip(zip(table.s, table.t, strict=True), table.value, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        FULL,
        FULL.removeprefix("year"),
        FULL.removeprefix("year,"),
        FULL.replace(",198", ",X198"),
        "Covariances, men\n\n" + FULL.replace(",", ";").replace(".", ",") + "Source: a survey\n",
        FULL + "Total,0.85,1.15,1.1\n",
        FRAME.assign(year=YEARS).to_csv(index=False),
        FRAME.iloc[::-1].to_csv(),
        FRAME.where(np.tri(3, dtype=bool).T).to_csv(na_rep="."),
        "year,1980,1981,1983\n1980,0.5\n1981,0.25,0.6\n1983,0.1,0.3,0.7\n",
        FRAME.stack().rename_axis(["S", "T"]).rename("Value").to_csv(),
    ],
)
def test_matrices_and_their_long_form(text, saved):
    assert as_pairs(read_moment_table(saved(text))) == EXPECTED


def test_frames_and_workbooks(tmp_path):
    FRAME.to_excel(path := tmp_path / "moments.xlsx", startrow=2)
    assert as_pairs(read_moment_table(path)) == as_pairs(read_moment_table(FRAME)) == EXPECTED


def test_long_table_remembers_its_rows(saved):
    text = "group,t,s,value,n\n a ,1980Q1,1980Q2,0.1,5\n\n"
    text += "a,1980Q1,1980Q1,,5\n1950.0,1980Q2,1980Q2,0.3,7\n"
    table = read_moment_table(saved(text))
    assert as_pairs(table) == {(7920, 7921): 0.1, (7921, 7921): 0.3}
    assert (table.group.tolist(), table.n.tolist()) == (["a", "1950"], [5, 7])
    assert (table.rows.tolist(), table.n_rows) == ([0, 2], 3)
    assert "1 moment with no value" in table.notices[0].message


def test_groups_that_differ_by_a_slip_are_flagged(saved):
    table = read_moment_table(saved("group,s,t,value\nold,1,1,0.5\nOld,1,2,0.2\n"))
    assert [notice.code for notice in table.notices] == ["similar_labels"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FULL.replace("1983,0.1", "1983,0.2"), "1980 and 1983: 0.1 and 0.2"),
        (FULL.replace("\n1983", "\n1982"), "row labelled 1982"),
        (FULL.replace("0.6", "high"), "Row 3 .* 'high'"),
        (FRAME.to_csv(index=False, header=False), "columns s, t and value"),
        ("s,t,valeu\n1,1,0.5\n", "Did you mean 'valeu'"),
        ("s,t,value\n1,,0.5\n", "line 2 .* both dates"),
        ("s,t,value,n\n1,1,0.5,0\n", "positive n"),
        ("s,t,value\n", "no moments"),
    ],
)
def test_refusals(text, message, saved):
    with pytest.raises(JaxcovError, match=message):
        read_moment_table(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(index=False, header=False),
        FRAME.to_csv(index=False, header=False, sep=" "),
        FRAME.to_csv(index=False, header=["V1", "V2", "V3"], sep=";", decimal=","),
        pd.DataFrame(MATRIX).to_csv(),
        "0.5\n0.25,0.6\n0.1,0.3,0.7\n",
    ],
)
def test_omega(text, saved):
    np.testing.assert_array_equal(read_omega(saved(text)), MATRIX)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,0.2\n0.3,1.5\n", "row 1, column 2"),
        ("1.5,0.2\n", "must be square"),
        ("a,b\n", "must be square"),
    ],
)
def test_bad_omega(text, message, saved):
    with pytest.raises(JaxcovError, match=message):
        read_omega(saved(text))


@pytest.mark.parametrize("long", [False, True])
def test_correlations_are_warned_of(long):
    draws = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=[1984, 1985, 1986])
    for matrix, codes in ((draws.corr(), ["correlations"]), (draws.cov(), [])):
        data = matrix.stack().rename_axis(["s", "t"]).reset_index(name="value") if long else matrix
        assert [n.code for n in read_moment_table(data).notices if n.warning] == codes
