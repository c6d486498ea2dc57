import bz2
import csv
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcov import JaxcovError, Panel, read_panel
from jaxcov.tables.reading import source, text
from jaxcov.tables.reading.formats import open_table, read_table
from jaxcov.tables.reading.options import ReadOptions

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)
NAMES = {"id": "id", "time": "year", "y": "y"}
CLEAN = """id,year,y,hours,region
7,1984,1.25,2080,Süd
7,1985,,1900,Süd
7,1986,1.5,1000,Süd
10,1984,-0.5,1200,North East
10,1985,2.125,2300,North East
10,1986,0.75,1500,North East
"""
FRAME = pd.read_csv(io.StringIO(CLEAN))
EARNINGS = [[1.25, np.nan, 1.5], [-0.5, 2.125, 0.75]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, _, BODY = CLEAN.partition("\n")


def saved(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_clean(panel):
    np.testing.assert_array_equal(panel._histories.y, EARNINGS)
    assert panel._histories.waves.tolist() == [1984, 1985, 1986]


def zipped(*contents):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for i, content in enumerate(contents):
            archive.writestr(zipfile.ZipInfo(f"{i}.csv"), content)
    return buffer.getvalue()


SAVED_AS = {
    "clean": CLEAN,
    "semicolons and decimal commas": GERMAN,
    "thousands points": GERMAN.replace("2080", "2.080"),
    "thousands commas": CLEAN.replace("2080", '"2,080"'),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace("North East", '"North East"').replace(",,", ",.,").replace(",", "   "),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "windows": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "spaces before quotes": CLEAN.replace(",North East", ', "North East"'),
    "a note of two lines": CLEAN.replace("\n", ",\n").replace("Süd,", 'Süd,"a,\nb"', 1),
    "joined files": "\ufeff" + CLEAN.replace("10,1984", f"\ufeff{HEADER}\n10,1984") + "\x1a",
    "separator hint": "sep=;\n" + GERMAN,
    "titles": "Wages, by year, id\nExported,2024-01-01,by,the,office\n\n" + CLEAN,
    "titles with commas": "Löhne, 1984, 1985\nStand: Mai, 2024\n" + GERMAN,
    "comments": "# wages\n" + CLEAN.replace("10,1984", "# next person\n10,1984"),
    "commented header": "# " + CLEAN,
    "empty rows": CLEAN.replace("10,1984", "\n,,,,\n10,1984") + "\n\n",
    "footer": CLEAN + "Total,,5.125,9980,\n\nSource: a survey\n",
    "units row": HEADER + "\nnumber,calendar,log euros,a year,name\n" + BODY,
    "repeated header": CLEAN.replace("10,1984", HEADER + "\n10,1984"),
    "headers in capitals": " ID , Year,Y ,HOURS,Region\n" + BODY,
    "spaces": CLEAN.replace(",", " , "),
    "no-break space": CLEAN.replace("North East", "North\xa0East", 1),
    "trailing commas": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "leading zeros": CLEAN.replace("\n7,", "\n007,").replace("\n10,", "\n010,"),
    "years as floats": CLEAN.replace("1984", "1984.0"),
    "minus sign": CLEAN.replace("-0.5", "\u22120.5"),
    "wide digits": CLEAN.replace("1.25", "\uff11.25"),
    "padded with nul": CLEAN.replace("Süd", "Süd\0", 1),
    "r row names": FRAME.set_axis(range(1, 7)).to_csv(index_label=False, na_rep="NA"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(CLEAN),
    **{f"missing as {m}": CLEAN.replace(",,", f",{m},") for m in (".", ".a", "NA", "NaN", "#N/A")},
}


def as_if_large(monkeypatch):
    """Stream the file from disk, and parse it a line or two at a time."""
    monkeypatch.setattr(source, "HELD_BYTES", 0)
    monkeypatch.setattr(text, "_PIECE_LENGTH", 30)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("way", SAVED_AS)
def test_text_as_people_save_it(way, large, tmp_path, monkeypatch):
    if large:
        as_if_large(monkeypatch)
    path = saved(tmp_path, SAVED_AS[way])
    panel = read_panel(path, **NAMES, cohort="region")
    assert_clean(panel)
    assert panel._histories.cohort_labels == ("North East", "Süd")
    assert not [notice for notice in panel.notices if notice.warning]
    assert read_table(path, ["id", "hours"])["hours"].tolist() == FRAME["hours"].tolist()


WRITERS = {
    **{
        f"stata {v}": lambda path, v=v: FRAME.to_stata(path, write_index=False, version=v)
        for v in (114, 117, 118, 119)
    },
    "spss": lambda path: pyreadstat.write_sav(FRAME, path),
    "spss compressed": lambda path: pyreadstat.write_sav(FRAME, path, compress=True),
    "spss portable": lambda path: pyreadstat.write_por(FRAME.drop(columns="region"), path),
    "sas transport": lambda path: pyreadstat.write_xport(FRAME, path),
    "parquet": FRAME.to_parquet,
    "parquet with an index": FRAME.set_index(["id", "year"]).to_parquet,
    "feather": FRAME.to_feather,
    "excel": lambda path: FRAME.to_excel(path, index=False, startrow=2, startcol=1),
}


@pytest.mark.parametrize("format", WRITERS)
def test_binary_formats_whole_and_cut_short(format, tmp_path):
    path = tmp_path / "data.xlsx"  # the name says nothing of the format
    WRITERS[format](path)
    assert_clean(read_panel(path, **NAMES))
    whole = path.read_bytes()
    with pytest.raises(JaxcovError):
        read_panel(saved(tmp_path, whole[: len(whole) // 3]), **NAMES)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).lazy(),
        pa.Table.from_pandas,
        lambda frame: frame.set_index(["id", "year"]),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype(dict.fromkeys(["id", "year", "region"], "category")),
        lambda frame: frame.astype(str),
    ],
)
def test_frames(convert):
    panel = Panel(convert(FRAME), **NAMES, cohort="region")
    assert_clean(panel)
    expected = Panel(FRAME, **NAMES).residualize("hours")._histories.y
    np.testing.assert_allclose(panel.residualize("I(hours + 0)")._histories.y, expected)


def test_stata_quarters_labels_and_bytes(tmp_path):
    quarters = pd.PeriodIndex(["1984Q3", "1984Q4", "1985Q1"] * 2, freq="Q").to_timestamp()
    frame = FRAME.assign(
        q=quarters, wave=np.int8([1, 2, 3] * 2), educ=np.int8([12, 12, 13, 16, 17, 18])
    )
    labels = {"wave": {1: "1997", 2: "1999", 3: "2001"}, "educ": {12: "school", 13: "school"}}
    path = tmp_path / "data.dta"
    frame.to_stata(path, convert_dates={"q": "tq"}, value_labels=labels)
    histories = read_panel(path, id="id", time="q", y="y")._histories
    assert [*map(histories.calendar.label, histories.waves)] == ["1984Q3", "1984Q4", "1985Q1"]
    panel = read_panel(path, id="id", time="wave", y="y", controls="0 + I(educ**2)")
    assert panel._histories.waves.tolist() == [1997, 1999, 2001]
    assert panel._histories.first_stage.design.toarray().ravel().tolist() == [
        144,
        169,
        256,
        289,
        324,
    ]


def test_stata_cut_between_two_rows(tmp_path):
    FRAME[["id", "year", "y"]].astype(float).to_stata(
        path := tmp_path / "data.dta", write_index=False
    )
    with pytest.raises(JaxcovError, match="cut short"):
        read_panel(saved(tmp_path, path.read_bytes()[:-48]), **NAMES)


def test_stata_extended_missing(tmp_path):
    frame = FRAME.assign(y=FRAME["y"].astype(object).fillna("a"))
    pyreadstat.write_dta(frame, tmp_path / "data.dta", missing_user_values={"y": ["a"]})
    assert_clean(read_panel(tmp_path / "data.dta", **NAMES))


def test_workbook_sheets_and_numbers_stored_as_text(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the data"])
    sheet = book.create_sheet("Data")
    for row in csv.reader(io.StringIO(GERMAN), delimiter=";"):
        sheet.append([2.125 if cell == "2,125" else cell for cell in row])
    book.save(path := tmp_path / "data.xlsx")
    assert_clean(read_panel(path, **NAMES))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(JaxcovError, match="sheet="):
        read_panel(path, **NAMES)
    assert_clean(read_panel(path, **NAMES, sheet="data"))


@pytest.mark.parametrize(("decimal", "value"), [(".", 1.234), (",", 1234)])
def test_a_mark_that_reads_both_ways_needs_the_option(decimal, value, tmp_path):
    path = saved(tmp_path, "id;y\n1;1.234\n2;2.500\n")
    with pytest.raises(JaxcovError, match="decimal="):
        read_table(path)
    assert read_table(path, decimal=decimal)["y"].iloc[0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        (CLEAN.replace("1.5", "about 1.5"), "'about 1.5' in line 4"),
        (GERMAN.replace("2,125", "n.k."), "'n.k.' in line 6"),
        (GERMAN.replace("1,5", "1.5"), "line 4"),
        (CLEAN.replace("1.5", "0x1A"), "0x1A"),
        (CLEAN.replace("1.5", "-inf"), "infinite in 1 row, first in line 4"),
        (CLEAN.replace("1.5", "1,5"), "Line 4 .* has 6 cells"),
        (CLEAN.replace("Süd", '"Süd', 1), "quotation mark opens in line 2"),
        (CLEAN.replace("hours", "Y ").replace(",y,", ",Y,"), "2 columns could be 'y'"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "damaged"),
        (zipped(CLEAN, CLEAN), "holds 2 files"),
        (bytes(range(256)) * 9, "not in a format"),
    ],
)
def test_refusals(content, message, tmp_path):
    with pytest.raises(JaxcovError, match=message):
        read_panel(saved(tmp_path, content), **NAMES)


def test_no_such_file_and_a_folder(tmp_path):
    for path, message in ((tmp_path / "absent.csv", "no file"), (tmp_path, "Could not read")):
        with pytest.raises(JaxcovError, match=message):
            read_panel(path, **NAMES)


def test_a_file_cut_within_a_line_is_refused(tmp_path):
    with pytest.raises(JaxcovError, match="cut short"):
        read_panel(saved(tmp_path, CLEAN[:-18]), **NAMES)
    panel = read_panel(saved(tmp_path, CLEAN[:-18]), **NAMES, accept="cut_short")
    assert "cut_short" in [notice.code for notice in panel.notices]


@pytest.mark.parametrize(("last", "message"), [("ü", None), ('"open', "quotation mark")])
def test_surprises_far_down_a_large_file(last, message, tmp_path):
    lines = [f"{i // 2},{1984 + i % 2},{i % 7}.5,x" for i in range(50_000)]
    lines[-5] = lines[-5][: lines[-5].index("x")] + last
    path = saved(tmp_path, "\n".join(["id,year,y,note", *lines]).encode("cp1252"))
    assert path.stat().st_size > text.HEAD_BYTES
    if message:
        with pytest.raises(JaxcovError, match=message):
            read_panel(path, **NAMES)
    else:
        assert read_table(path)["note"].iloc[-5] == last


def test_later_columns_come_from_the_file_that_was_read(tmp_path, monkeypatch):
    path = saved(tmp_path, CLEAN)
    small = read_panel(path, **NAMES)
    monkeypatch.setattr(source, "HELD_BYTES", 0)
    large = read_panel(path, **NAMES)
    path.write_text(HEADER)
    assert small.residualize("hours").n_observations == 5
    with pytest.raises(JaxcovError, match="has changed"):
        large.residualize("hours")


@pytest.mark.parametrize(
    "first", [["Al B", "Cy D", "Ed F"], ["sum", "sum", "mean"], ["#1", "#2", "#3"]]
)
def test_last_rows_that_only_look_like_notes_are_data(first, tmp_path):
    lines = [f"{word},{'mf'[i % 2]},{i},1984 Q1,{i * i}\n" for i, word in enumerate(first)]
    path = saved(tmp_path, "kind,sex,id,year,y\n" + "".join(lines))
    assert read_panel(path, **NAMES, controls="sex").n_people == 3


def test_ids_as_r_and_german_spreadsheets_spell_them(tmp_path):
    content = GERMAN.replace("\n7;", "\n7,0;", 1).replace("\n10;", "\n1e+05;", 1)
    assert_clean(read_panel(saved(tmp_path, content.replace("\n10;", "\n100000;")), **NAMES))


def test_long_ids_stay_apart(tmp_path):
    content = CLEAN.replace("\n7,", f"\n{10**19 + 1},").replace("\n10,", f"\n{10**19 + 2},")
    assert_clean(read_panel(saved(tmp_path, content), **NAMES))


def test_a_clean_csv_loads_no_heavy_library():
    code = (
        "import sys, jaxcov; jaxcov.read_panel('example:wagepan');"
        "heavy = {'scipy', 'formulaic', 'pyreadstat', 'python_calamine', 'jax', 'xopen', 'rdata',"
        "'backports.zstd', 'charset_normalizer'};"
        "print(heavy & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@seeded
@given(
    values=st.lists(st.floats(-1e6, 1e6) | st.none(), min_size=2, max_size=8),
    words=st.lists(st.text('ab ,;|"é', max_size=6), min_size=8, max_size=8),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    titles=st.lists(st.text("ab ,;12", max_size=12), max_size=2),
)
def test_any_dialect_gives_the_numbers_that_were_written(
    tmp_path_factory, values, words, delimiter, decimal, encoding, newline, titles
):
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=delimiter, lineterminator=newline)
    writer.writerows([*([title] for title in titles), ["id", "note", "year", "y"]])
    for i, value in enumerate(values):
        cell = "" if value is None else f"{value:.4f}".replace(".", decimal)
        writer.writerow([i, words[i], 1984, cell])
    path = saved(tmp_path_factory.getbasetemp(), buffer.getvalue().encode(encoding))
    found = read_table(path, ["id", "y"])
    assert found["id"].tolist() == list(range(len(values)))
    np.testing.assert_allclose(found["y"].astype(float), np.array(values, float), atol=1e-4)


@seeded
@given(
    st.sampled_from(list(SAVED_AS.values())),
    st.integers(0, 170),
    st.integers(0, 30),
    st.binary(max_size=4) | st.text('",;\n\r 1#', max_size=4).map(str.encode),
)
def test_any_damage_gives_a_panel_or_an_error(tmp_path_factory, content, at, cut, junk):
    whole = content if isinstance(content, bytes) else content.encode()
    path = saved(tmp_path_factory.getbasetemp(), whole[:at] + junk + whole[at + cut :])
    try:
        panel = read_panel(path, **NAMES)
    except JaxcovError:
        return
    assert 1 <= panel.n_observations <= 7


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    "content",
    [
        BODY,
        BODY.encode("utf-8-sig"),
        BODY.replace(",", "\t").encode("utf-16"),
        "Wages of two people\n\n" + BODY,
        "a,b,c,d,e\n" + BODY,
        BODY.replace("\n", ",\n"),
    ],
)
def test_names_for_a_file_with_no_header(content, large, tmp_path, monkeypatch):
    if large:
        as_if_large(monkeypatch)
    assert_clean(read_panel(saved(tmp_path, content), **NAMES, columns=HEADER))


def test_a_workbook_with_no_header(tmp_path):
    FRAME.to_excel(path := tmp_path / "data.xlsx", header=False, index=False, startcol=1)
    assert_clean(read_panel(path, **NAMES, columns=list(FRAME)))
    with pytest.raises(JaxcovError, match="not a header, name the columns in columns="):
        read_panel(path, **NAMES)


def test_names_that_do_not_fit_the_file(tmp_path):
    with pytest.raises(JaxcovError, match=r"has 3 names, but .* has 5 columns"):
        read_panel(saved(tmp_path, BODY), **NAMES, columns="id,year,y")
    with pytest.raises(JaxcovError, match="names its own columns"):
        read_panel(saved(tmp_path, FRAME.to_parquet()), **NAMES, columns=HEADER)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["São João", "Île-de-France"]),
        ("cp1252", ["É", "Ö"]),
        ("cp1252", ["Ísafjörður", "Östergötland"]),
        ("utf-8", ["\u2212x", "€"]),
        ("utf-16", ["Москва", "東京"]),
        ("utf-32", ["Москва", "東京"]),
    ],
)
def test_labels_in_each_encoding(encoding, names, tmp_path):
    content = CLEAN.replace("Süd", names[0]).replace("North East", names[1])
    assert (
        read_table(saved(tmp_path, content.encode(encoding)))["region"].unique().tolist() == names
    )


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Москва", "Северный"]),
        ("cp1251", ["женщина", "мужчина"]),
        ("cp1250", ["Plzeň", "Piešťany"]),
        ("gbk", ["北京", "上海"]),
        ("utf-16-be", ["Москва", "東京"]),
        ("utf-16-le", ["South", "North"]),
    ],
)
def test_other_encodings_are_asked_for_and_then_read(encoding, names, tmp_path):
    content = CLEAN.replace("Süd", names[0]).replace("North East", names[1])
    path = saved(tmp_path, content.encode(encoding))
    with pytest.raises(JaxcovError, match="encoding="):
        read_table(path)
    assert read_table(path, encoding=encoding)["region"].unique().tolist() == names


def test_another_code_page_matters_only_in_the_columns_that_are_used(tmp_path):
    content = CLEAN.replace("Süd", "Москва").replace("hours", "часы")
    path = saved(tmp_path, content.encode("cp1251"))
    assert_clean(read_panel(path, **NAMES))
    with pytest.raises(JaxcovError, match=r"no column 'часы'.*encoding="):
        read_panel(path, **NAMES, controls="часы")


def test_ids_do_not_run_together_in_the_wrong_code_page(tmp_path):
    # In Windows-1252, the byte of the numero sign is a raised 1.
    content = CLEAN.replace("\n7,", "\nA№1,").replace("\n10,", "\nA11,").replace("ü", "u")
    path = saved(tmp_path, content.encode("cp1251"))
    with pytest.raises(JaxcovError, match="encoding="):
        read_panel(path, **NAMES)
    assert read_panel(path, **NAMES, encoding="cp1251").n_people == 2


@pytest.mark.parametrize("size", [None, 7, 40])
def test_uneven_rows_keep_their_lines_in_batches_of_any_size(size, tmp_path, monkeypatch):
    as_if_large(monkeypatch)
    endings = np.random.default_rng(0).choice(["", ",x", ",x,", ",x,,"], 100)
    lines = [f"{i},1984,{i}.5{ending}\n" for i, ending in enumerate(endings)]
    path = saved(tmp_path, "Pay\nid,year,y,note\n" + "".join(lines) + "Total,,5000\nThe end\n")
    table = open_table(path, ReadOptions(), ["id", "y"])
    reads = [batch.read(["y", "note"]) for batch in table.batches([2, 3], size)]
    found = pd.concat(frame for frame, _ in reads)
    assert found["y"].to_dict() == {i + 3: i + 0.5 for i in range(100)}
    assert found["note"].isna().tolist() == (endings == "").tolist()
    assert [notice.message[:18] for _, notices in reads for notice in notices] == [
        f"{(endings == '').sum()} lines ended bef",
        "Left out 2 lines o",
    ]


@pytest.mark.parametrize("large", [False, True])
def test_quotation_marks_that_take_in_rows_from_a_column_that_is_not_used(
    large, tmp_path, monkeypatch
):
    if large:
        as_if_large(monkeypatch)
    content = CLEAN.replace("1900,Süd", '1900,"Süd').replace("2300,North East", '2300,East"')
    with pytest.raises(JaxcovError, match="quotation mark opens in line 3"):
        read_panel(saved(tmp_path, content), **NAMES)


def test_a_delimiter_that_is_not_ascii(tmp_path):
    assert_clean(read_panel(saved(tmp_path, CLEAN.replace(",", "§")), **NAMES, delimiter="§"))


@pytest.mark.filterwarnings("error")
def test_an_id_that_is_merged_down_a_persons_rows(tmp_path):
    FRAME.set_index(["id", "year"]).to_excel(path := tmp_path / "data.xlsx", merge_cells=True)
    assert openpyxl.load_workbook(path).active.merged_cells.ranges
    assert_clean(read_panel(path, **NAMES))


@pytest.mark.filterwarnings("error")
def test_an_opendocument_workbook(tmp_path):
    def cell(text):
        start = '<table:table-cell office:value-type="string">'
        return f"{start}<text:p>{text}</text:p></table:table-cell>"

    lines = ("".join(map(cell, line.split(","))) for line in CLEAN.splitlines())
    rows = "".join(f"<table:table-row>{line}</table:table-row>" for line in lines)
    with zipfile.ZipFile(path := tmp_path / "data.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f'<table:table table:name="Pay">{rows}</table:table>')
    assert_clean(read_panel(path, **NAMES))


def test_a_wrong_encoding_is_named(tmp_path):
    with pytest.raises(JaxcovError, match="not valid utf-8"):
        read_panel(saved(tmp_path, CLEAN.encode("cp1252")), **NAMES, encoding="utf8")


@pytest.mark.parametrize("held", [0, 2**20])
def test_the_bytes_tell_the_compression_and_not_the_name(held, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "HELD_BYTES", held)
    assert_clean(read_panel(saved(tmp_path, CLEAN, "data.csv.gz"), **NAMES))
    assert_clean(read_panel(saved(tmp_path, gzip.compress(FRAME.to_parquet())), **NAMES))


@pytest.mark.parametrize("way", ["gzip", "bzip2", "xz", "zstd", "zip"])
def test_damage_within_a_compressed_file(way, tmp_path):
    whole = SAVED_AS[way]
    for broken in (whole[:-25], whole[:12] + bytes(40) + whole[52:]):
        with pytest.raises(JaxcovError, match="damaged"):
            read_panel(saved(tmp_path, broken), **NAMES)


def test_a_password_is_called_that(tmp_path):
    # Office wraps an encrypted workbook in its older container, under this name.
    container = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1".ljust(1024, b"\0")
    archive = bytearray(zipped(CLEAN))
    archive[archive.index(b"PK\x01\x02") + 8] |= 1  # the flag of an encrypted member
    for content in (container + "EncryptedPackage".encode("utf-16-le"), bytes(archive)):
        with pytest.raises(JaxcovError, match="protected by a password"):
            read_panel(saved(tmp_path, content), **NAMES)


def test_no_row_is_taken_for_a_header_when_names_are_given(tmp_path):
    path = saved(tmp_path, "a,1984Q1,\na,1984Q2,1.5\nb,1984Q1,2.5\nb,1984Q2,3.5\n")
    panel = read_panel(path, **NAMES, columns="id,year,y")
    assert panel.to_frame()["y"].tolist() == [1.5, 2.5, 3.5]
    assert [n.message for n in panel.notices if n.code == "dropped"] == [
        "Left out 1 row with no 'y'."
    ]
