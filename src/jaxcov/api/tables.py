"""`table`: several fits side by side."""

from collections.abc import Iterable, Mapping

from jaxcov.api.result import Result, fit_of
from jaxcov.boundary import public
from jaxcov.errors import JaxcovError, require_count
from jaxcov.people.groups import group_words
from jaxcov.report.tables.table import Table, side_by_side


@public
def table(
    results: Result | Iterable[Result] | Mapping[str, Result],
    *,
    params: str | Iterable[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int = 4,
    stars: bool = False,
    intervals: bool = False,
    symbols: Mapping[str, str] | bool = True,
    caption: str | None = None,
    label: str | None = None,
) -> Table:
    """Put fits side by side, to print or to `save` as LaTeX, Markdown, HTML or CSV.

    Args:
        results: A mapping's keys head the columns. Otherwise the models' names do.
        params: The rows, in order. A stem such as "p" stands for all of `p[...]`, and "*" for every
            parameter. The default is all but the loadings, and then any derived rows.
        labels: Text to show in place of parameters' names.
        digits: Decimal places. A row that is too small for them is scaled by a power of ten.
        stars: Mark p-values below 0.1, 0.05 and 0.01.
        intervals: Show 95% intervals in place of standard errors.
        symbols: For LaTeX: False keeps the names, and a mapping such as `{"rho": r"\\varrho"}`
            gives maths of your own, which is written as it is.
        caption, label: For LaTeX: make the table a float with this caption and `\\label`.

    Returns:
        A table with `save`, `to_latex`, `to_markdown`, `to_html`, `to_csv` and `to_frame`.

    Example:
        >>> panel = jaxcov.read_panel("example:wagepan")
        >>> fits = {w: jaxcov.fit("sty", panel, weights=w) for w in ("identity", "diagonal")}
        >>> jaxcov.table(fits, digits=3).save("sty.tex")
        >>> jaxcov.table(fits).to_frame().loc["rho"].round(2).unstack()
                  estimate  std_error
        identity      0.62       0.14
        diagonal      0.73       0.06
    """
    require_count("digits", digits, 1)
    if not (isinstance(labels, Mapping | None) and isinstance(label, str | None)):
        raise JaxcovError(
            'labels renames rows, as in {"rho": "Persistence"}, and label is the text of '
            'LaTeX\'s \\label, as in "tab:wages". Check which is which.'
        )
    wanted = None
    if isinstance(params, str):
        wanted = [params]
    elif params is not None:
        wanted = list(params)
    if wanted == []:
        raise JaxcovError("params is empty. Name some parameters, or leave it out.")
    fits = {heading: fit_of(result).findings for heading, result in _headed(results).items()}
    return side_by_side(fits, wanted, labels, digits, stars, symbols, caption, label, intervals)


def _headed(results: Result | Iterable[Result] | Mapping[str, Result]) -> dict[str, Result]:
    """Each result by the heading of its column. Headings that would repeat are numbered."""
    fits: list[Result]
    if isinstance(results, Mapping):
        fits = list(results.values())
    elif isinstance(results, Iterable):
        fits = list(results)
    else:
        fits = [results]
    # What gmmcovearn returns holds a result.
    fits = [getattr(each, "result", each) for each in fits]
    if not fits or not all(isinstance(each, Result) for each in fits):
        raise JaxcovError("A table needs a result of jaxcov.fit, or a list or dict of them.")
    if isinstance(results, Mapping):
        names = list(results)
    else:
        names = [fit_of(result).findings.model_name for result in fits]
    headings = [group_words(name) for name in names]
    if len(set(headings)) < len(headings):
        headings = [f"({number}) {text}" for number, text in enumerate(headings, start=1)]
    return dict(zip(headings, fits, strict=True))
