"""Writing a table in the format that its file name asks for."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import IO, Any, BinaryIO

import pandas as pd

from jaxcov.errors import JaxcovError, listing
from jaxcov.files import PathLike, as_path, protect_inputs, replacing

# The format, and then any compression, which only text may have.
_SUFFIX = re.compile(r"\.(parquet|dta|(?:csv|tsv)(?=(?:\.(?:gz|bz2|xz))?$))(\.\w+)?$")
# In pandas 2, "str" would turn what is missing into the text "nan".
_TEXT = "string" if pd.__version__.startswith("2.") else "str"
_LARGEST_LONG = 2_147_483_620  # in Stata, whose larger values of that type are missing ones
# What a spreadsheet would run: text that starts with a sign, unless it is just a number.
_FORMULA = re.compile(r"(?![-+](?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?\Z)\s*[-+=@]")


def spreadsheet_text(cell: object) -> object:
    """A cell such as =1+1 behind an apostrophe, so no spreadsheet runs it. Our readers drop it."""
    if isinstance(cell, str) and _FORMULA.match(cell):
        return "'" + cell
    return cell


def _format_of(path: PathLike) -> str:
    match = _SUFFIX.search(Path(path).name.lower())
    if not match or (match[2] and match[1] in ("parquet", "dta")):
        raise JaxcovError(
            f"Can't tell the format of {path}. End its name with .parquet, .dta, .csv, .tsv or "
            ".csv.gz."
        )
    return match[1]


def check_output(path: PathLike, inputs: Iterable[PathLike | None]) -> None:
    """Refuse a path that can't take a table, before a slip costs the work that makes it."""
    protect_inputs(path, inputs)
    _format_of(path)
    if not as_path(path).parent.is_dir():
        raise JaxcovError(f"There is no folder {Path(path).parent}. Create it first.")


def write_table(table: pd.DataFrame | Iterable[pd.DataFrame], path: PathLike) -> None:
    """Write a frame, or blocks of rows with the same columns. Only .dta holds them all at once."""
    format = _format_of(path)
    frames = [table] if isinstance(table, pd.DataFrame) else table
    rest = map(_with_plain_text, frames)
    first = next(rest, pd.DataFrame())
    blocks = (_like_the_first(block, list(first)) for block in chain([first], rest))
    with replacing(path) as scratch:
        if format == "parquet":
            _write_parquet(blocks, scratch)
        elif format == "dta":
            write_stata(pd.concat(blocks), scratch)
        else:
            delimiter = "," if format == "csv" else "\t"
            _write_text(blocks, scratch, delimiter, Path(path).suffix)


def _with_plain_text(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its categories and Python objects as text, which every format holds."""
    return frame.astype({name: _TEXT for name in frame if frame[name].dtype.kind == "O"})


def _like_the_first(block: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    if list(block) != columns:
        raise JaxcovError(
            f"Some rows have the columns {listing(block)}, but the first have {listing(columns)}. "
            "Give every block the same columns."
        )
    return block


def _open_text(path: Path, suffix: str) -> IO[str]:
    """Open a file for writing, with the compression that `suffix` names."""
    compression = suffix.lower().removeprefix(".")
    if compression not in ("gz", "bz2", "xz"):
        return path.open("w", encoding="utf-8", newline="")
    from xopen import xopen

    return xopen(path, "wt", threads=0, newline="", format=compression)


def _write_text(blocks: Iterator[pd.DataFrame], path: Path, delimiter: str, suffix: str) -> None:
    with _open_text(path, suffix) as file:
        for i, block in enumerate(blocks):
            _as_text(block).to_csv(
                file, sep=delimiter, header=i == 0, index=False, lineterminator="\n"
            )


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame as a text file should hold it, so that it is read back the same."""
    # The shortest digits of a single-precision number would be read back as another number.
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("float32"), "float64"))
    for name in frame.select_dtypes(_TEXT):
        distinct = frame[name].dropna().unique()
        frame[name] = frame[name].map({text: spreadsheet_text(text) for text in distinct})
    return frame.rename(columns=spreadsheet_text)


def _write_parquet(blocks: Iterator[pd.DataFrame], path: Path) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    with ExitStack() as stack:
        writer = None
        for block in blocks:
            table = pa.Table.from_pandas(block, preserve_index=False)
            if writer is None:
                writer = stack.enter_context(parquet.ParquetWriter(path, table.schema))
            try:
                writer.write_table(table.cast(writer.schema))
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
                raise JaxcovError(
                    f"A column changes its type after the first rows ({error}), which Parquet "
                    "can't hold. Write .csv."
                ) from error


def write_stata(frame: pd.DataFrame, path: Path | BinaryIO, **labels: Any) -> None:
    """Write a frame in the format of Stata 14. `labels` are those of `DataFrame.to_stata`."""
    frame = frame.fillna(dict.fromkeys(frame.select_dtypes(_TEXT), ""))
    # Stata reads the top of its type long as missing values, and pandas does not check that.
    for name in frame.select_dtypes("integer"):
        size = frame[name].astype("float64").abs().max()
        if _LARGEST_LONG < size <= 2**31:
            frame[name] = frame[name].astype("float64")
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.InvalidColumnName):
            warnings.simplefilter("error", pd.errors.PossiblePrecisionLoss)
            frame.to_stata(path, write_index=False, version=118, **labels)
    except (ValueError, NotImplementedError, Warning) as error:
        raise JaxcovError(
            f"Stata's format can't hold this table ({' '.join(str(error).split())[:250]}). Choose "
            "other columns, or write .parquet or .csv."
        ) from error
