"""The tables of a folder for an output checker, and the page that explains them."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd

from jaxcov.errors import Notice
from jaxcov.moments.release_rules import ReleaseRules
from jaxcov.people.histories import Outline
from jaxcov.report.escaping import one_line
from jaxcov.version import __version__

_DIGITS_OF_AN_ERROR = 2
_DIGITS_WITH_NO_ERROR = 4
_MOST_DIGITS = 6
_WIDTH = 100
_CONTENTS = {
    "facts.csv": "Descriptive statistics, a row for each.",
    "densities.csv": "Histograms of changes in log earnings, a row for each bin.",
    "moments.csv": "Covariances of log earnings at two dates, s and t.",
    "moments.txt": "The same for jaxcov to read, with their split by entry and their variance.",
    "estimates.csv": "A model's estimates. They were computed from moments.txt alone.",
    "estimates.txt": "The same as text, with the fit's tests and warnings.",
}


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Round each row's numbers at the second digit of its standard error.

    Many exact numbers from one small group would be as many equations in its people's earnings.
    """
    places = list(map(_decimal_places, table["value"], table["std_error"]))
    columns = {
        name: [round(number, own) + 0.0 for number, own in zip(table[name], places, strict=True)]
        for name in ("value", "std_error", "lower", "upper")
    }
    return table.assign(**columns)


def _decimal_places(value: float, std_error: float) -> int:
    size = math.floor(math.log10(max(abs(value), 1))) + 1  # digits before the point
    if not std_error > 0:
        return _DIGITS_WITH_NO_ERROR - size
    of_error = _DIGITS_OF_AN_ERROR - 1 - math.floor(math.log10(std_error))
    return min(of_error, _MOST_DIGITS + 1 - size)


def overview(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Make a row for each table, with its size and the lowest of its counts."""
    rows = []
    for name, table in tables.items():
        counts = table.columns.intersection(["smallest_count", "employers"])
        rows.append({"file": name, "rows": len(table), **table[counts].min().astype("Int64")})
    return pd.DataFrame(rows)


def explanation(
    files: Sequence[str],
    summary: pd.DataFrame,
    outline: Outline,
    rules: ReleaseRules,
    notices: Sequence[Notice],
) -> str:
    """Write what a checker needs to know, in plain text."""
    sample = f"The numbers describe {outline.n_people:,} people"
    if outline.controls:
        sample += f", net of a regression on {outline.controls}"
    units = "clusters of people" if outline.clustered else "people"
    counts = [
        f"n is the number of {units} behind a row. smallest_count is that of its smallest part "
        "that is not empty, such as those above a percentile, in a top share, or with no earnings."
    ]
    if rules.employer is not None:
        counts.append("employers is a lower bound on their number, in the part that has fewest.")
    sections = {
        f"Output of jaxcov {__version__}, for release": [f"{sample}."],
        "Files": [f"{name}: {_CONTENTS[name]}" for name in files],
        "Counts": counts,
        "Rules that were applied": _rules_in_words(rules, "moments.txt" in files),
        "What was left out": [notice.message for notice in notices],
        "What was not checked": [
            "Differences from other output that has another sample, threshold or first stage, or "
            "whose groups are not unions of these.",
            "The employers behind a difference between numbers, or their dominance.",
            "The rules are on counts, and are no formal guarantee of privacy.",
        ],
    }
    texts = {
        title: "\n".join(_item(paragraph) for paragraph in paragraphs)
        for title, paragraphs in sections.items()
    }
    texts["Counts"] += "\n\n" + textwrap.indent(summary.to_string(index=False), "  ")
    return "\n".join(f"{title}\n\n{text}\n" for title, text in texts.items())


def _item(paragraph: str) -> str:
    return textwrap.fill(one_line(paragraph), _WIDTH, initial_indent="- ", subsequent_indent="  ")


def _rules_in_words(rules: ReleaseRules, has_moments: bool) -> list[str]:
    least = rules.least
    words = [
        f"Every part behind a number has no people, or at least {least}.",
        f"Observations were left out until {least} people shared each cohort, entry period and "
        "pattern of observation. All the files describe those who remain.",
        "Beside a group that fails, others are withheld, so that it does not follow from the same "
        "statistics by fewer of the groupings, or pooled.",
        f"Changes are withheld where their people differ by 1 to {least - 1} from those behind a "
        "level.",
        f"No percentile is anyone's own value. Each lies between the means of two fixed bands of "
        f"{least} people or more. There are no minima or maxima.",
        "Descriptive statistics are rounded at the second digit of their standard error.",
    ]
    if has_moments:
        words.append(f"The covariances' variance is from sums over {least} people or more.")
    if rules.employer is not None:
        words.append(f"Every part with earnings has at least {rules.min_employers} employers.")
    if rules.dominance is not None:
        n_largest, share = rules.dominance
        who = "people" if rules.employer is None else "employers"
        words.append(
            f"In no part do the largest {n_largest} {who} have over {100 * share:g}% of the "
            "earnings, at either date of a change. Their shares are not listed, since those would "
            "give their earnings."
        )
    return words
