"""`--out DIR`."""

import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

# The arguments as typed, which a report quotes.
typed: ContextVar[Sequence[str]] = ContextVar("typed", default=())


def report_writer(
    out: str | None, inputs: Iterable[str | None], model: str, split: str | None
) -> Callable[[Mapping[str, Any], Mapping[str, Sequence]], None]:
    """Checks the folder and hashes the inputs now. What it returns takes results and tests."""
    if out is None:
        return lambda results, tests: None
    from jaxcov.api.folder import open_folder
    from jaxcov.api.result import fit_of
    from jaxcov.people.origin import input_parts
    from jaxcov.tables.reading.formats import locate

    files: list[Any] = [model] if model.lower().endswith(".toml") else []
    for given in reversed(list(filter(None, inputs))):
        parts = input_parts(given)
        files[:0] = [given] if parts == [locate(given)] else parts
    folder = open_folder(out, files, shlex.join(["jaxcov", *typed.get()]), grouped=bool(split))
    if split:
        return lambda results, tests: folder.write_groups(
            {label: fit_of(result) for label, result in results.items()}, tests
        )
    return lambda results, tests: folder.write(fit_of(results[""]), tests[""])
