"""Derived rows as JSON: what the command prints of them, and what a saved result keeps."""

from typing import Any

import numpy as np

from jaxcov.inference.curves import ScoreSet
from jaxcov.inference.derived import derived_table
from jaxcov.inference.findings import DerivedRow, Findings


def derived_record(findings: Findings) -> dict[str, dict[str, Any]]:
    """Give each row's numbers by its name."""
    table = derived_table(findings)
    record = {}
    for row, numbers in zip(findings.derived, table.itertuples(), strict=True):
        record[row.name] = {
            "expression": row.text,
            "estimate": numbers.estimate,
            "std_error": numbers.std_error,
            "interval": None if np.isnan(numbers.lower) else [numbers.lower, numbers.upper],
            "p_value": numbers.p_value,
            "note": numbers.note,
        }
    return record


def derived_state(findings: Findings) -> list[dict[str, Any]]:
    """Store all that a row's table needs, since its function may be code, or may need the data."""
    derived_table(findings)  # which finds the score sets
    return [
        {
            "name": row.name,
            "text": row.text,
            "value": row.value,
            "gradient": row.gradient,
            "draws": row.draws,
            "score_sets": list(row.sets.items()),
        }
        for row in findings.derived
    ]


def derived_from(state: list[dict[str, Any]]) -> tuple[DerivedRow, ...]:
    """Rebuild the rows that `derived_state` stored. JSON has null for what is not finite."""
    return tuple(
        DerivedRow(
            name=row["name"],
            definition=row["text"],
            value=float(np.array(row["value"], float)),
            gradient=np.array(row["gradient"], float),
            draws=None if row["draws"] is None else np.array(row["draws"], float),
            sets={level: _score_set(each) for level, each in row["score_sets"]},
        )
        for row in state
    )


def _score_set(stored: list[Any] | None) -> ScoreSet | None:
    if stored is None:
        return None
    pieces, p_value = stored
    ends = np.array(pieces, float).reshape(-1, 2)
    ends = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
    return ScoreSet(tuple(map(tuple, ends.tolist())), np.nan if p_value is None else p_value)
