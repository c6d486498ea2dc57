"""`--out DIR`."""

import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING

from jaxcov.files import PathLike

if TYPE_CHECKING:
    from jaxcov.api.result import Result
    from jaxcov.inference.findings import HypothesisTest

# Each is by the label of a group, which is "" if the panel was not split.
_Results = Mapping[str, "Result"]
_Tests = Mapping[str, Sequence["HypothesisTest"]]

# The arguments as typed, which a report quotes.
typed: ContextVar[Sequence[str]] = ContextVar("typed", default=())


def report_writer(
    out: str | None, inputs: Iterable[str | None], model: str, split: str | None
) -> Callable[[_Results, _Tests], None]:
    """Check the folder and hash the inputs now, and return a function that writes the report."""
    if out is None:
        return lambda results, tests: None
    from jaxcov.api.folder import open_folder
    from jaxcov.api.result import fit_of

    command = shlex.join(["jaxcov", *typed.get()])
    folder = open_folder(out, _input_files(inputs, model), command, grouped=bool(split))

    def write(results: _Results, tests: _Tests) -> None:
        fits = {label: fit_of(result) for label, result in results.items()}
        if split:
            folder.write_groups(fits, tests)
        else:
            folder.write(fits[""], tests[""])

    return write


def _input_files(inputs: Iterable[str | None], model: str) -> list[PathLike]:
    """List every file that the fit reads. A single file keeps the name that was typed."""
    from jaxcov.people.origin import input_parts
    from jaxcov.tables.reading.formats import locate

    files: list[PathLike] = []
    for given in filter(None, inputs):
        parts = input_parts(given)
        if parts == [locate(given)]:
            files.append(given)
        else:
            files.extend(parts)
    if model.lower().endswith(".toml"):
        files.append(model)
    return files
