"""What a selection lost at each step, and the mean earnings of what it kept."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from jaxcov.errors import JaxcovError, Notice
from jaxcov.people.top_code_flags import flag_of, is_flagged
from jaxcov.selection import latent_means
from jaxcov.selection.block_rows import BlockRows
from jaxcov.selection.selected import SelectedRows
from jaxcov.tables.columns import count, dropped, encode, label, natural
from jaxcov.tables.period_labels import period_column

_ROUNDING = 1e-9  # in years, so that 2.9999999999 years of experience are 3


def losses(selected: SelectedRows) -> pd.DataFrame:
    """Tabulate the rows and people that each step left, and those that it lost."""
    return pd.DataFrame([asdict(step) for step in selected.steps])


def losses_text(selected: SelectedRows) -> str:
    """The table of losses as it is printed: four columns of counts, and then the step."""
    from tabulate import tabulate

    # The headings go in as a row, since tabulate would widen the columns for headings of its own.
    rows = [["Rows", "lost", "People", "lost", "Step"]]
    for step in selected.steps:
        rows_lost = f"{step.rows_lost:,}" if step.rows_lost else ""
        people_lost = f"{step.people_lost:,}" if step.people_lost else ""
        words = f"{step.step}. {step.note}" if step.note else step.step
        rows.append([f"{step.rows:,}", rows_lost, f"{step.people:,}", people_lost, words])
    sides = ["right", "right", "right", "right", "left"]
    return tabulate(
        rows, tablefmt="plain", colalign=sides, disable_numparse=True, preserve_whitespace=True
    )


def as_notices(selected: SelectedRows) -> list[Notice]:
    """What a reader of the estimates should know of the selection."""
    notices = selected.all_notices
    for step in selected.steps:
        notices += dropped(step.rows_lost, "row", f"at the step '{step.step}'", step.people_lost)
    return notices


@dataclass(frozen=True, eq=False)
class _CellSums:
    """Sums of earnings, indexed by cell and last by any band of ceilings. It adds over blocks."""

    table: pd.DataFrame

    def __add__(self, other: "_CellSums") -> "_CellSums":
        both = pd.concat([self.table, other.table])
        levels = list(range(both.index.nlevels))
        return _CellSums(both.groupby(level=levels, dropna=False, observed=True).sum())


def mean_earnings(
    selected: SelectedRows, y: str, by: Sequence[str], experience: str | None
) -> pd.DataFrame:
    """The mean of `y` by the columns `by` and whole years of `experience`, or else by period.

    Where `y` is top-coded it is that of the latent earnings, or NaN if too few are exact.
    """
    scheme = selected.scheme
    names = list(by)
    if experience is not None:
        names.append(experience)
    headings = names if names else [scheme.time]
    for name in headings:
        if name in ("mean", "rows"):
            raise JaxcovError(
                f"The table of means has its own column {name!r}, so no group can have that name. "
                "Rename the column, or spell it in capitals."
            )
    categories = [name for name in dict.fromkeys(by) if name != experience]
    flag = flag_of(y, selected.column_names)

    def in_block(rows: BlockRows) -> _CellSums:
        keys = {name: _as_labels(rows.output(name)) for name in by}
        if experience is not None:
            whole_years = np.floor(rows.numbers(experience) + _ROUNDING)
            keys[experience] = pd.array(whole_years, "Int64")
        if not keys:
            keys[scheme.time] = rows.wave
        columns = [pd.Series(key, name=name) for name, key in keys.items()]
        values = rows.numbers(y)
        censored = is_flagged(rows[flag]) if flag else np.zeros(len(values), bool)
        columns.append(pd.Series(latent_means.ceiling_band(values, censored)))
        terms = latent_means.terms_to_add(values)
        return _CellSums(terms.groupby(columns, dropna=False, observed=True).sum())

    sums = selected.total(in_block, [y, *names, *filter(None, [flag])]).table
    sums = sums[sums["count"] > 0]
    is_censored = sums.index.get_level_values(-1).notna()
    cells = sums.index.droplevel(-1).to_frame(index=False)
    for name in categories:  # blocks have labels of their own, which are now put in one order
        labels = cells[name].astype(object)
        in_order = sorted(labels.dropna().unique(), key=natural)
        cells[name] = pd.Categorical(labels, in_order)
    if not names:
        waves = cells[scheme.time].to_numpy()
        cells[scheme.time] = period_column(scheme.calendar, scheme.waves, waves)
    keys = [cells[name] for name in cells]
    by_cell = sums.reset_index(drop=True).groupby(keys, dropna=False, observed=True)
    means = latent_means.latent_means(sums, by_cell.ngroup().to_numpy(np.int64), is_censored)
    return pd.DataFrame({"mean": means, "rows": by_cell["count"].sum()})


def notices_on_means(means: pd.DataFrame) -> list[Notice]:
    """Warn of the cells that have no mean."""
    n_missing = int(means["mean"].isna().sum())
    if not n_missing:
        return []
    message = (
        f"There is no mean for {count(n_missing, 'cell')}, since too few of the values there are "
        "below the ceiling. Use larger cells."
    )
    return [Notice("top_coded", message)]


def _as_labels(column: pd.Series) -> pd.Categorical:
    codes, values = encode(column)
    return pd.Categorical.from_codes(codes, [label(value) for value in values])
