"""Gathers what report.html shows. Its layout is in `templates/report.html`."""

import base64
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxcov.models.declaration import Equation
from jaxcov.report.provenance import Provenance
from jaxcov.report.rendering import render_html
from jaxcov.report.summary import Summary

# More loadings than this are folded away, in a table of their own.
_MOST_LOADINGS_SHOWN = 8
_PIXELS_PER_INCH = 100
# The lines of a summary's heading that describe the model. The others describe the sample.
_ABOUT_THE_MODEL = ("Model", "Estimator")


class Picture(NamedTuple):
    """A figure for the page. With no `png`, its caption says why it was not drawn."""

    title: str
    caption: str
    png: bytes = b""
    inches: float = 0

    @property
    def data_url(self) -> str:
        """The image as text, so that the page needs no other file."""
        return "data:image/png;base64," + base64.b64encode(self.png).decode()

    @property
    def pixels(self) -> int:
        """The width at which the page shows it."""
        return round(_PIXELS_PER_INCH * self.inches)


class ModelOutline(NamedTuple):
    """What the page shows of a model, beyond the summary."""

    equations: Sequence[Equation]
    loadings: Collection[str]  # the names of these parameters


def page(
    title: str,
    summary: Summary,
    outline: ModelOutline,
    tests: Sequence[tuple[str, str]],
    pictures: Sequence[Picture],
    provenance: Provenance,
) -> str:
    """The text of report.html. The first picture leads the page, and the others follow."""
    heading = summary.heading.items()
    model = [(label, text) for label, text in heading if label in _ABOUT_THE_MODEL]
    sample = [(label, text) for label, text in heading if label not in _ABOUT_THE_MODEL]

    titles, *rows = summary.table
    folded_loadings = [row for row in rows if row[0] in outline.loadings]
    if len(folded_loadings) <= _MOST_LOADINGS_SHOWN:
        folded_loadings = []

    return render_html(
        "report.html",
        title=title,
        warnings=summary.warnings,
        pictures=pictures,
        sample=sample,
        model=model,
        equations=outline.equations,
        titles=titles,
        estimates=[row for row in rows if row not in folded_loadings],
        folded_loadings=folded_loadings,
        diagnostics=[*summary.footing.items(), *tests],
        reproduction=_reproduction(provenance),
    )


def _reproduction(provenance: Provenance) -> list[tuple[str, str]]:
    """The labelled lines that say how to run the fit again."""
    command = provenance["command"]
    if not command:
        command = "not recorded; give report() a command="
    lines = [("Command", command)]

    for name, digest in provenance["inputs"].items():
        if digest:
            lines.append(("Input", f"{name}, SHA-256 {digest}"))
        else:
            lines.append(("Input", f"{name}, which is not a plain file"))
    if not provenance["inputs"]:
        lines.append(("Input", "not recorded; give report() the inputs="))

    if provenance["seed"] is None:
        lines.append(("Seed", "none, since nothing was drawn at random"))
    else:
        lines.append(("Seed", str(provenance["seed"])))

    versions = [f"{name} {version}" for name, version in provenance["versions"].items()]
    lines.append(("Versions", ", ".join(versions)))
    lines.append(("Platform", provenance["platform"]))
    return lines
