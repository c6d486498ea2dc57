"""What a panel's columns hold: which variables, and whether as levels or as changes."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int
from numpy.typing import ArrayLike

from jaxcov.errors import Notice, listing
from jaxcov.periods import Calendar


@dataclass(frozen=True)
class Variables:
    """A panel's variables. Histories have a column for each one within each wave, even if empty."""

    names: tuple[str, ...] = ("y",)
    # If the data are changes: the waves of the levels. Each change starts at the one before it.
    level_waves: tuple[int, ...] | None = None

    def __len__(self) -> int:
        return len(self.names)

    @property
    def counted(self) -> str:
        """What a message counts, since a row may hold several."""
        return "row" if len(self) == 1 else "observation"

    def of_columns(self, columns: Int[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape"]:
        """Which variable each of these columns holds."""
        return columns % len(self)

    def any_in_wave(
        self, marks: Bool[np.ndarray, "*rows columns"]
    ) -> Bool[np.ndarray, "*rows waves"]:
        """Whether any variable is marked in each wave."""
        by_variable = marks.reshape(*marks.shape[:-1], -1, len(self))
        return np.asarray(by_variable.any(axis=-1))

    def whole_waves(self, marks: ArrayLike) -> Bool[np.ndarray, " columns"]:
        """Mark all the columns of each wave that has a marked one."""
        return self.any_in_wave(np.asarray(marks)).repeat(len(self))

    def starts(self, waves: Int[np.ndarray, " waves"]) -> Int[np.ndarray, " waves"]:
        """The earliest period on which a value at each of these waves rests."""
        if self.level_waves is None:
            return waves
        return np.array(self.level_waves)[np.searchsorted(self.level_waves, waves) - 1]


def level_waves(dates: Int[np.ndarray, " waves"]) -> tuple[int, ...]:
    """The waves of the levels behind changes with these distinct dates.

    Each change runs from the date before, unless the gap to that is a hole. A wave with no levels
    loses two changes, so it leaves a gap of three usual steps or more.
    """
    gaps = np.diff(dates) if len(dates) > 1 else np.ones(1, int)
    padded = np.pad(gaps.astype(float), 1, constant_values=np.inf)
    usual_step = np.minimum(padded[:-2], padded[2:])  # the shorter of the gaps on either side
    is_hole = gaps >= 3 * usual_step
    later_spans = np.where(is_hole, usual_step, gaps).astype(np.int64)
    spans = np.append(later_spans[0], later_spans)[: len(dates)]  # the first is as the second
    return tuple(np.union1d(dates, dates - spans).tolist())


def uneven_changes(
    variables: Variables, waves: Int[np.ndarray, " columns"], calendar: Calendar
) -> list[Notice]:
    """Say how the dates of changes were read, if they leave room for doubt."""
    dates = np.unique(waves)
    if variables.level_waves is None or len(set(np.diff(dates))) < 2:
        return []
    starts = variables.starts(dates)
    has_new_length = np.diff(dates - starts) != 0
    follows_hole = starts[1:] != dates[:-1]
    begins_run = np.append(True, has_new_length | follows_hole)
    spans = [
        f"{calendar.label(start)} to {calendar.label(end)}"
        for start, end in zip(starts[begins_run], dates[begins_run], strict=True)
    ]
    message = (
        f"The changes are unevenly dated, and were read as from {listing(spans)}, each followed by "
        "changes of the same length. If that is wrong, give the levels instead."
    )
    return [Notice("uneven_changes", message)]
