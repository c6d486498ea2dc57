"""What gmmcovearn reads its wide file with."""

from collections.abc import Sequence
from dataclasses import asdict

from jaxcov.data.reading.options import Codes, ReadOptions
from jaxcov.data.register.opening import input_files
from jaxcov.data.selection.first_step import select_all
from jaxcov.data.selection.rows import Rows
from jaxcov.doubts import Accept

__all__ = ["input_files", "load_rows"]


def load_rows(
    data: object,
    options: ReadOptions,
    *,
    id: str | None,
    time: str | None,
    stubs: Sequence[str],
    missing: Codes,
    accept: Accept,
) -> Rows:
    named = {"id": id, "time": time, "missing": missing, "accept": accept}
    return Rows(select_all(data, stubs, asdict(options) | named))
