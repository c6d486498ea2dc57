"""`jaxcov describe`."""

from dataclasses import dataclass
from typing import Any

from jaxcov.cli.options import DataFlags, ReadingFlags, RegisterFlags, flags
from jaxcov.cli.output import print_json, warn
from jaxcov.errors import JaxcovError


@flags("Facts", 0)
@dataclass(frozen=True, kw_only=True)
class FactFlags:
    fact: list[str] | None = None
    "A name such as gini, top_1 or 'p90_p10_change[5]', or grid for a register's set. Repeatable."
    lag: list[int] | None = None
    "The periods in a change. Repeatable. The default is one wave, and five years."
    by: list[str] | None = None
    """A column, an expression, 'changed(COLUMN)', time, experience, cohort, rank (of recent
    earnings), current_rank or permanent_rank. Repeat it to cross them."""
    ranks: str | None = None
    "How many equal groups of rank (10 by default), or the percentiles between them, as 50,90,99."
    zeros: str | None = None
    "A condition for the rows with no y that had no earnings, such as 'earnings == 0'; or none."
    window: int | None = None
    "The periods in a moving window, for the window decomposition."

    def keywords(self) -> dict[str, Any]:
        """The flags as the keywords of `Panel.describe`."""
        same = {"by": self.by, "window": self.window, "zeros": self.zeros}
        return {"lags": self.lag, "facts": self.fact, "ranks": self._ranks(), **same}

    def _ranks(self) -> int | list[float] | None:
        if self.ranks is None or self.ranks.isdecimal():
            return None if self.ranks is None else int(self.ranks)
        try:
            return [float(cut) for cut in self.ranks.split(",") if cut.strip()]
        except ValueError:
            raise JaxcovError(
                f"--ranks takes a number, or percentiles such as 50,90,99, not {self.ranks!r}."
            ) from None


def command(
    data: str,
    /,
    *,
    split: str | None = None,
    suppress_below: int | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    out: str | None = None,
    json: bool = False,
    asked: FactFlags = FactFlags(),
    columns: DataFlags = DataFlags(),
    reading: ReadingFlags = ReadingFlags(),
    register: RegisterFlags = RegisterFlags(),
) -> None:
    """Facts that need no model: inequality, the shape of changes, mobility, and attrition.

    Args:
        data: A panel file, a folder or glob of its parts, or example:wagepan.
        split: Describe each value of this column or expression apart, with its own first stage.
        suppress_below: Nothing that is shown rests on fewer people.
        bootstrap: Take the standard errors from this many replicates.
        seed: With its number, this alone decides a replicate.
        out: A folder for the tables and figures, with densities, transitions and persistence.
        json: Print one JSON object.
    """
    from jaxcov.people.origin import input_parts
    from jaxcov.tables.expressions import looks_back

    keywords = asked.keywords()
    panel = register.load(data, columns, reading)
    if columns.where is not None and looks_back(columns.where):
        warn(
            "--if keeps observations, so a change counts only if the condition holds at both its "
            "ends. For the changes that it describes, such as all moves, give it to --by."
        )
    facts = panel.describe(**keywords, suppress_below=suppress_below, split=split)
    if bootstrap is not None:
        facts = facts.bootstrap(bootstrap, seed=seed)
    try:
        if out is not None:
            facts.report(out, inputs=input_parts(data))
    finally:  # a full disk must not cost the facts
        if json:
            print_json(facts.to_dict())
        else:
            print(facts)
