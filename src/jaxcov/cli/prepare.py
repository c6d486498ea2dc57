"""`jaxcov prepare`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from jaxcov.cli.options import MemoryFlags
from jaxcov.cli.output import print_json, warn
from jaxcov.errors import notice_records

if TYPE_CHECKING:
    import pandas as pd

    from jaxcov.api.preparation import Prepared


def command(recipe: str, /, *, json: bool = False, large: MemoryFlags = MemoryFlags()) -> None:
    """Select an estimation sample from raw files, and account for every row that is dropped.

    Args:
        recipe: A TOML file with the input, the steps and the outputs.
        json: Print one JSON object.
    """
    from jaxcov.api.preparation import run_recipe
    from jaxcov.api.selection import rows_of
    from jaxcov.selection.summaries import losses_text

    large.set_budget()
    prepared = run_recipe(recipe, large.scratch)
    for notice in prepared.warnings:
        warn(notice.message)
    if json:
        print_json(_record(prepared))
        return
    print(losses_text(rows_of(prepared.selection)))
    if prepared.means is not None:
        print(f"\nMean earnings\n{_means_text(prepared.means)}")
    if prepared.variance_break is not None:
        print(f"\n{prepared.variance_break}")
    written = ", ".join(map(str, prepared.written))
    print(f"\nWrote {written}." if written else "\nThe recipe has no [output], so wrote nothing.")


def _means_text(means: "pd.DataFrame") -> str:
    """The means with a row for each value of the last grouping, and the others across the top."""
    groups = list(range(means.index.nlevels - 1))
    table = means["mean"].unstack(groups).sort_index(axis=1) if groups else means
    return table.to_string(float_format="{:.3f}".format, na_rep="")


def _rows(frame: "pd.DataFrame") -> list[dict[str, Any]]:
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def _record(prepared: "Prepared") -> dict[str, Any]:
    """What the command prints as JSON."""
    means = prepared.means
    test = prepared.variance_break
    return {
        "losses": _rows(prepared.selection.losses),
        "means": None if means is None else _rows(means.reset_index()),
        "variance_break": None if test is None else asdict(test),
        "written": [str(path) for path in prepared.written],
        "warnings": notice_records(prepared.warnings),
    }
