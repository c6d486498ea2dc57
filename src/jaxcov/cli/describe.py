"""`jaxcov describe`."""

from jaxcov.cli.options import DataFlags, ReadingFlags, RegisterFlags
from jaxcov.cli.output import print_json


def command(
    data: str,
    /,
    *,
    lag: list[int] | None = None,
    by: str | None = None,
    window: int | None = None,
    suppress_below: int | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    out: str | None = None,
    json: bool = False,
    columns: DataFlags = DataFlags(),
    reading: ReadingFlags = ReadingFlags(),
    register: RegisterFlags = RegisterFlags(),
) -> None:
    """Facts that need no model: the spread and shape of changes, mobility, and attrition.

    Args:
        data: A panel file, a folder or glob of its parts, or example:wagepan.
        lag: The periods in a change. Repeatable. The default is one wave, and five years.
        by: time, experience, cohort or rank (of recent earnings). The default pools them all.
        window: The periods in a moving window, for the window decomposition.
        suppress_below: Nothing that is shown rests on fewer people.
        bootstrap: Take the errors from this many replicates.
        seed: With its number, this alone decides a replicate.
        out: A folder for the tables and figures, with transitions and non-linear persistence.
        json: Print one JSON object.
    """
    from jaxcov.people.origin import input_parts

    panel = register.load(data, columns, reading)
    facts = panel.describe(lag, by=by, window=window, suppress_below=suppress_below)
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
