"""Writing a table in the format that its file name asks for."""

import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from jaxcov.errors import JaxcovError
from jaxcov.files import PathLike, as_path, protect_inputs, replacing

_SUFFIX = re.compile(r"\.(parquet|dta|(?:csv|tsv)(?=(?:\.(?:gz|bz2|xz))?$))(\.\w+)?$")
_FORMULA = r"^(?=[=@]|[+-][^\d.]|[+-].*[(!|])"


def _format_of(path: PathLike) -> str:
    match = _SUFFIX.search(Path(path).name.lower())
    if not match or (match[2] and match[1] in ("parquet", "dta")):
        raise JaxcovError(
            f"Can't tell the format of {path}. End its name with .parquet, .dta, .csv, .tsv or "
            ".csv.gz."
        )
    return match[1]


def check_output(path: PathLike, inputs: Iterable[PathLike | None]) -> None:
    """Before the work whose table it is to hold, so that a slip does not cost that work."""
    protect_inputs(path, inputs)
    _format_of(path)
    if not as_path(path).parent.is_dir():
        raise JaxcovError(f"There is no folder {Path(path).parent}. Create it first.")


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    format = _format_of(path)
    words = [name for name in frame if frame[name].dtype.kind == "O"]
    frame = frame.assign(**{name: frame[name].astype("str") for name in words})
    with replacing(path) as scratch:
        if format == "parquet":
            frame.to_parquet(scratch, index=False)
        elif format == "dta":
            _write_stata(frame.fillna(dict.fromkeys(words, "")), scratch)
        else:
            _as_text(frame, words).to_csv(
                scratch, sep="," if format == "csv" else "\t", index=False, lineterminator="\n"
            )


def _as_text(frame: pd.DataFrame, words: list[str]) -> pd.DataFrame:
    # A spreadsheet would run a cell such as =1+1. The apostrophe stops it, and our reader drops it.
    quoted = {name: frame[name].str.replace(_FORMULA, "'", regex=True) for name in words}
    # The shortest digits of a single-precision number would be read back as another number.
    widened = dict.fromkeys(frame.select_dtypes("float32"), "float64")
    frame = frame.assign(**quoted).astype(widened)
    return frame.rename(columns=lambda name: re.sub(_FORMULA, "'", name))


def _write_stata(frame: pd.DataFrame, path: Path) -> None:
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.InvalidColumnName):
            warnings.simplefilter("error", pd.errors.PossiblePrecisionLoss)
            frame.to_stata(path, write_index=False, version=118)
    except (ValueError, NotImplementedError, Warning) as error:
        raise JaxcovError(
            f"Stata's format can't hold this table ({' '.join(str(error).split())[:250]}). Choose "
            "other columns, or write .parquet or .csv."
        ) from error
