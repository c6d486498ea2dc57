"""Opening any file or frame as a table. A file's first bytes tell its format."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcov.errors import JaxcovError, option, require_choice
from jaxcov.files import PathLike, as_path
from jaxcov.tables.columns import tidy
from jaxcov.tables.reading.frames import ArrowFile, ForeignTable, PandasTable
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.reading.source import ByteSource
from jaxcov.tables.reading.table import InputTable

EXAMPLES = {"wagepan": {"id": "nr", "time": "year", "y": "lwage"}}
# How each format's files begin. Any other file is taken for text.
_SIGNATURES = {
    "parquet": rb"PAR1",
    "feather": rb"ARROW1",
    "dta": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01",
    "sav": rb"\$FL[23]",
    "por": rb".{0,400}SPSS PORT FILE",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "rds": rb"[XB]\n\0{0,3}[\x02\x03]\0|A\r?\n[23]\r?\n\d{6}",
    "rda": rb"RD[XAB][23]\r?\n",
    "locked": rb"\x1c\0{7}ENCRYPTED",  # SPSS
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
}


def example_name(path: object) -> str | None:
    """The name in `example:NAME`, if that is the form of `path`."""
    if not str(path).startswith("example:"):
        return None
    name = str(path).removeprefix("example:")
    require_choice("example", name, EXAMPLES)
    return name


def example_columns(data: object) -> dict[str, str]:
    """The id, time and y that an example supplies. Other data supplies none."""
    name = example_name(data) if isinstance(data, str) else None
    return EXAMPLES[name] if name else {}


def locate(path: PathLike) -> Path:
    """Where the file is, be it an example or named from the home folder."""
    name = example_name(path)
    if name is not None:
        return Path(__file__).parents[2] / "datasets" / f"{name}.csv"
    return as_path(path).absolute()


def open_source(path: PathLike) -> tuple[ByteSource, str]:
    """A file and its format."""
    source = ByteSource(locate(path), str(path))
    head = source.head(512)
    for format, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return source, format
    return source, "text"


def open_table(data: object, options: ReadOptions, expected: Sequence[str] = ()) -> InputTable:
    """A file or a frame as a table.

    The `expected` names or stubs help to find the header below titles, and the right sheet.
    """
    if isinstance(data, InputTable):
        return data
    if isinstance(data, pd.DataFrame):
        return PandasTable(data)
    if not isinstance(data, str | os.PathLike):
        return ForeignTable(data)
    source, format = open_source(data)
    if format == "locked":
        raise source.locked()
    if options.columns is not None and format not in ("text", "workbook"):
        raise JaxcovError(f"{source.name} names its own columns. Leave out {option('columns')}.")
    if format in ("rds", "rda"):
        from jaxcov.tables.reading.r_files import RFile

        return RFile(source, format, options, expected)
    if format in ("parquet", "feather"):
        return ArrowFile(source, format)
    if format == "text":
        from jaxcov.tables.reading.text_table import TextTable

        return TextTable(source, options, expected)
    if format == "workbook":
        from jaxcov.tables.reading.excel import ExcelTable

        return ExcelTable(source, options, expected)
    from jaxcov.tables.reading.statistical import StataFile, StatisticalFile

    if format == "dta":
        return StataFile(source, format, options)
    return StatisticalFile(source, format, options)


def read_table(data: object, columns: Sequence[str] | None = None, **options: Any) -> pd.DataFrame:
    """A file's or frame's columns, all by default, under the names asked for. Empty rows go."""
    table = open_table(data, ReadOptions(**options), columns or ())
    if columns is None:
        columns = [tidy(name) for name in table.columns if tidy(name)]
    frame, _ = table.read(columns)
    return frame.dropna(how="all")
