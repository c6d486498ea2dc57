"""`jaxcov release`."""

from jaxcov.cli.describe import FactFlags
from jaxcov.cli.options import DataFlags, ModelFlags, ReadingFlags, RegisterFlags
from jaxcov.cli.output import NOT_CONVERGED, print_json, records
from jaxcov.errors import JaxcovError


def command(
    data: str,
    /,
    *,
    out: str,
    suppress_below: int = 20,
    employer: str | None = None,
    min_employers: int | None = None,
    dominance: str | None = None,
    densities: bool = False,
    moments_by: str | None = None,
    model: str | None = None,
    json: bool = False,
    asked: FactFlags = FactFlags(),
    columns: DataFlags = DataFlags(),
    reading: ReadingFlags = ReadingFlags(),
    register: RegisterFlags = RegisterFlags(),
) -> int:
    """Write a folder for an output checker, with the count behind every number.

    Args:
        data: A panel file, a folder or glob of its parts, or example:wagepan.
        out: The folder. It must be new, empty, or from an earlier run.
        suppress_below: No number rests on fewer people, and nor does any part of one.
        employer: A column of employers, whom the next two rules count.
        min_employers: The fewest behind any number. The default is 3.
        dominance: Such as 2,0.85: the largest 2 employers, or else people, may have 85% at most.
        densities: Add the density of changes over each lag.
        moments_by: Add the covariances, with their variance, by time, experience or entry.
        model: Add the fit of this preset or TOML file to those. For no facts, add --fact none.
        json: Print one JSON object.
    """
    from jaxcov.api.release import release
    from jaxcov.people.origin import input_parts

    keywords = asked.keywords()
    largest = None if dominance is None else _two_numbers(dominance)
    fitted = None if model is None else ModelFlags(model=model).load()
    summary = release(
        register.load(data, columns, reading),
        out,
        suppress_below=suppress_below,
        densities=densities,
        moments_by=moments_by,
        model=fitted,
        employer=employer,
        min_employers=min_employers,
        dominance=largest,
        accept=reading.accept,
        inputs=input_parts(data),
        **keywords,
    )
    converged = fitted is None or bool(summary.pop("converged").all())
    if json:
        files = records(summary.astype(object).where(summary.notna(), None))
        print_json({"files": files, "converged": converged})
    else:
        print(summary.to_string(index=False))
        print(f"\nWrote {out}. Its README.txt gives the rules, and says what was withheld.")
    return 0 if converged else NOT_CONVERGED


def _two_numbers(text: str) -> tuple[int, float]:
    number, _, share = text.partition(",")
    try:
        return int(number), float(share)
    except ValueError:
        raise JaxcovError(
            f"--dominance takes a number and a share, such as 2,0.85, not {text!r}."
        ) from None
