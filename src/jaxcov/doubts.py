"""Data that looks wrong is refused, unless the user accepts the doubt by its code."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from jaxcov.errors import JaxcovError, Notice, option, require_choice

Accept = str | Iterable[str]

CODES = (
    "blank_cells",
    "correlations",
    "cut_short",
    "entry_assumed",
    "experience_like_age",
    "fixed_types",
    "labels_differ",
    "labels_not_periods",
    "like_changes",
    "like_levels",
    "nonzero_means",
    "not_logged",
    "other_files",
    "partial_index",
    "parts_left_out",
    "repeated_spells",
    "rounded_ids",
    "similar_labels",
    "stray_value",
    "survey_codes",
    "table_log",
    "thin_period",
    "top_coded",
    "unlinked_ids",
)


@dataclass(frozen=True)
class Doubt(Notice):
    """A sign that the data is not what it was taken for. Once accepted, it is a warning.

    Attributes:
        remedy: The ways on. Only the refusal shows it, so it may quote a value or an id.
    """

    remedy: str = ""


def accepted_codes(accept: Accept) -> frozenset[str]:
    """The codes that the user accepts, given as one or as several. Each must be known."""
    is_list = isinstance(accept, Iterable) and not isinstance(accept, str)
    codes = list(accept) if is_list else [str(accept)]
    for code in codes:
        require_choice("code to accept", code, CODES)
    return frozenset(codes)


def vetted(notices: Iterable[Notice], accepted: Collection[str]) -> list[Notice]:
    """The notices, with each accepted doubt as a warning. All other doubts are refused at once."""
    notices = list(notices)
    doubts = [n for n in notices if isinstance(n, Doubt) and n.code not in accepted]
    if doubts:
        distinct_refusals = dict.fromkeys(map(_refusal, doubts))
        raise JaxcovError("\n".join(distinct_refusals))
    return [Notice(n.code, n.message, n.warning) for n in notices]


def _refusal(doubt: Doubt) -> str:
    return f"{doubt.message} {doubt.remedy} To go on as it is, pass {option('accept', doubt.code)}."
