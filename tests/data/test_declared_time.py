"""Time as statistical files declare it: by a display format, a type or value labels."""

import datetime as dt
import subprocess
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from jaxcov import JaxcovError, Panel, read_panel
from jaxcov.tables.reading.formats import read_table

NAMES = {"id": "id", "time": "t", "y": "y"}
FRAME = pd.DataFrame({"id": [1, 1, 1, 2, 2, 2], "y": [1.0, 2.0, 4.0, 3.0, 7.0, 5.0]})
FIRSTS = [dt.date(2015, 1, 1), dt.date(2015, 4, 1), dt.date(2016, 1, 1)]
ANY_DAYS = [dt.date(2015, 2, 17), dt.date(2016, 12, 31), dt.date(2018, 7, 2)]
QUARTERS = ["2015Q1", "2015Q2", "2016Q1"]
UNITS = {
    "year": [2015, 2016, 2018],
    "quarter": ["2015Q1", "2016Q4", "2018Q3"],
    "month": ["2015M2", "2016M12", "2018M7"],
}
CLOCKS = {
    "sas days": (pyreadstat.write_xport, dt.date(1960, 1, 1), 1),
    "sas seconds": (pyreadstat.write_xport, dt.date(1960, 1, 1), 86_400),
    "spss": (pyreadstat.write_sav, dt.date(1582, 10, 14), 86_400),
    "stata days": (pyreadstat.write_dta, dt.date(1960, 1, 1), 1),
    "stata clock": (pyreadstat.write_dta, dt.date(1960, 1, 1), 86_400_000),
}


def times(path, **options):
    return read_panel(path, **NAMES, **options).to_frame()["time"].tolist()[:3]


def dated(folder, clock, format, days):
    write, epoch, per_day = CLOCKS[clock]
    counts = [float((day - epoch).days * per_day) for day in days]
    write(FRAME.assign(t=counts * 2), folder / "data", variable_format={"t": format})
    return folder / "data"


@pytest.mark.parametrize(
    ("clock", "formats"),
    [
        ("sas days", "DATE9. DDMMYY10. MMDDYYS8. YYMMDD10. YYMMDDN8. WEEKDATX. E8601DA. JULIAN7."),
        ("sas days", "WORDDATE18. NLDATE20. DEUDFDD8. QTR1. MONNAME3."),
        ("sas seconds", "DATETIME20. DATETIME22.3 DTDATE9. E8601DT19. DATEAMPM. NLDATM30."),
        ("spss", "DATE11 ADATE10 EDATE10 SDATE10 JDATE7 DATETIME20 WKYR10"),
        ("stata days", "%td %d %-td %tdCCYY-NN-DD %dD_m_Y"),
        ("stata clock", "%tc %tC %tcDDmonCCYY_HH:MM"),
    ],
)
def test_formats_that_show_dates(clock, formats, tmp_path):
    for format in formats.split():
        assert times(dated(tmp_path, clock, format, FIRSTS)) == QUARTERS, format


@pytest.mark.parametrize(
    ("clock", "unit", "formats"),
    [
        ("sas days", "year", "YEAR4. YEAR. NLDATEYR."),
        ("sas days", "quarter", "YYQ6. YYQC6. YYQR8. NLDATEYQ."),
        ("sas days", "month", "MONYY7. MMYYS7. YYMM7. YYMMN6. YYMMD7. YYMON7. EURDFMY7."),
        ("sas seconds", "year", "DTYEAR4."),
        ("sas seconds", "quarter", "DTYYQC6."),
        ("sas seconds", "month", "DTMONYY7."),
        ("spss", "quarter", "QYR8"),
        ("spss", "month", "MOYR8"),
    ],
)
def test_formats_that_show_periods(clock, unit, formats, tmp_path):
    for format in formats.split():
        assert times(dated(tmp_path, clock, format, ANY_DAYS)) == UNITS[unit], format


def test_counts_of_days_with_no_format_are_no_years(tmp_path):
    with pytest.raises(JaxcovError, match="20089, which is not a year"):
        times(dated(tmp_path, "sas days", "BEST12.", FIRSTS))


def stata(folder, format):
    frame = FRAME.assign(t=[100, 101, 103] * 2)
    pyreadstat.write_dta(frame, folder / "data", variable_format={"t": format})
    return folder / "data"


@pytest.mark.parametrize(
    ("format", "name"), [("%th", "half-years"), ("%tw", "weeks"), ("%tbbank", "business day")]
)
def test_units_of_stata_that_are_no_calendar_are_named(format, name, tmp_path):
    with pytest.raises(JaxcovError, match=name):
        times(stata(tmp_path, format))


def test_half_years_can_be_every_other_quarter(tmp_path):
    assert times(stata(tmp_path, "%th"), frequency="quarter") == ["2010Q1", "2010Q3", "2011Q3"]


def test_pandas_periods_in_a_fresh_process(tmp_path):
    quarters = "2000Q1 2000Q2 2000Q3"
    expected = {"Q": quarters, "Q-MAR": quarters, "M": "2000M1 2000M2 2000M3"}
    expected |= dict.fromkeys(["Y-DEC", "Y-JUN"], "2000 2001 2002")
    columns = {}
    for freq in expected:
        periods = pd.period_range("2000Q1" if "Q" in freq else "2000", periods=3, freq=freq)
        columns[freq] = pd.array([*periods, *periods[:2], None])
        in_memory = Panel(FRAME.assign(t=columns[freq]), **NAMES).to_frame()["time"][:3]
        assert " ".join(map(str, in_memory)) == expected[freq]
    FRAME.assign(**columns).to_parquet(tmp_path / "parquet")
    FRAME.assign(**columns).to_feather(tmp_path / "feather")
    code = f"""
import jaxcov, pyarrow.parquet, polars
panels = [jaxcov.read_panel, jaxcov.read_panel, jaxcov.Panel, jaxcov.Panel]
data = ["parquet", "feather", pyarrow.parquet.read_table("parquet"), polars.read_parquet("parquet")]
for make, each in zip(panels, data):
    for t in {list(expected)}:
        print(*make(each, id="id", time=t, y="y").to_frame()["time"][:3])
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=tmp_path)
    assert printed.splitlines() == [*expected.values()] * 4


def labelled(folder, labels, write=pyreadstat.write_dta, codes=(1, 2, 3) * 2, name="t"):
    frame = FRAME.assign(**{name: np.int32(codes)}, job=1, town="cafXX")
    named = {name: dict(enumerate(labels, 1)), "job": {1: "cafXX"}}
    write(frame, folder / "data", variable_value_labels=named)
    return folder / "data"


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
@pytest.mark.parametrize(
    "form",
    [
        "{y}",
        "{y}-{next:02}",
        "{y}/{after}",
        "{y} \u2013 {after}",
        "Wave {y}",
        "[{code}] {y}",
        "{code}. {y}",
        "Wave {code} ({y})",
        "Welle {code}: {y}/{next:02}",
        "FY{y}",
        "{y} survey",
    ],
)
def test_waves_are_the_years_in_their_labels(form, write, tmp_path):
    years = [1997, 1999, 2001]
    labels = [
        form.format(y=y, after=y + 1, next=(y + 1) % 100, code=i) for i, y in enumerate(years, 1)
    ]
    assert times(labelled(tmp_path, labels, write)) == years


def test_quarters_and_months_in_labels(tmp_path):
    assert times(labelled(tmp_path, [f"LFS {q[4:]} {q[:4]}" for q in QUARTERS])) == QUARTERS
    months = ["1. Feb 2015", "2. Dec 2016", "3. Jul 2018"]
    assert times(labelled(tmp_path, months)) == UNITS["month"]


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
@pytest.mark.parametrize("which", [slice(0, 1), slice(-2, -1), slice(None)])
def test_a_stray_byte_costs_no_label(write, which, tmp_path):
    path = labelled(tmp_path, ["1997", "1999", "2001"], write)
    pieces = path.read_bytes().split(b"cafXX")
    words = ["café".encode()] * len(pieces)
    words[which] = [b"caf\xe9s"] * len(words[which])
    path.write_bytes(b"".join(p + w for p, w in zip(pieces, [*words[:-1], b""], strict=True)))
    assert times(path) == [1997, 1999, 2001]
    assert set(read_table(path)["town"]) <= {"café", "cafés"}


def test_one_coded_row_is_named_and_can_be_declared_missing(tmp_path):
    path = labelled(tmp_path, ["1997", "1999", "2001", "refused"], codes=[1, 2, 3, 1, 2, 4])
    with pytest.raises(JaxcovError, match=r"holds 4,.*missing="):
        times(path)
    assert times(path, missing="t=4") == [1997, 1999, 2001]


@pytest.mark.parametrize(
    "labels", [["spring 1997", "fall 1997", "spring 1998"], ["1997-99", "2000-02", "2003-05"]]
)
def test_labels_that_are_not_one_period_each_are_doubted(labels, tmp_path):
    with pytest.raises(JaxcovError, match="lags would count codes"):
        read_panel(labelled(tmp_path, labels), **NAMES)
    panel = read_panel(labelled(tmp_path, labels), **NAMES, accept="labels_not_periods")
    assert panel.to_frame()["time"].tolist()[:3] == [1, 2, 3]
    assert [notice.code for notice in panel.notices] == ["labels_not_periods"]


@pytest.mark.parametrize(
    "labels",
    [
        ["born 1940", "born 1950", "born 1960"],
        ["no", "no", "moved in 2005"],
        ["1968 core", "1990 Latino", "1997 immigrant"],
        ["clerk", "other", "clerk"],
    ],
)
def test_other_labels_leave_the_codes(labels, tmp_path):
    assert read_table(labelled(tmp_path, labels, name="kind"))["kind"].tolist() == [1, 2, 3] * 2
