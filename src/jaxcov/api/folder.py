"""`Result.report` and `--out`: all that a fit has to show, in one folder."""

import io
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxcov.api.result import Result
from jaxcov.api.tables import table
from jaxcov.data.reading.formats import locate
from jaxcov.errors import JaxcovError
from jaxcov.files import PathLike, as_path, protect_inputs, replacing, write_text
from jaxcov.inference.findings import HypothesisTest
from jaxcov.report.figures.canvas import off_screen
from jaxcov.report.page import Picture, page
from jaxcov.report.parameters import families
from jaxcov.report.provenance import fingerprints, provenance
from jaxcov.report.tables.plain import csv_text

_MARKS = "Lines are the model, and open marks the data."
_BANDS = "Bands are pointwise 95% intervals."
# By the name of the method of `Result.plot`, which is also that of the file.
_FIGURES = {
    "decomposition": ("Variance decomposition", f"The variance and its parts. {_BANDS}"),
    "life_cycle": ("Life-cycle profiles", _MARKS),
    "lag_profiles": ("Lag profiles", _MARKS),
    "fit": ("Actual against fitted", "Each mark is one moment."),
    "residuals": ("Residuals", "Light cells are moments that the model puts too low."),
    "loadings": ("Loadings", _BANDS),
    "variances": ("Variance profiles", _BANDS),
    "draws": ("Distribution of the estimates", "Intervals are percentiles of the draws."),
    "objective": ("Profile of the objective", "A flat or second valley is a warning."),
}
_FILES = ("result.json", "params.csv", "moments.csv", "table.tex", "report.html")
# With more cohorts, the profiles and residuals are drawn once, for their average.
_MOST_COHORTS = 12


@dataclass(frozen=True)
class Folder:
    """A destination that was checked, and inputs that were read, before any long work."""

    path: Path
    command: str | None
    inputs: dict[str, str | None]

    def write(self, result: Result, tests: Sequence[HypothesisTest] = (), group: str = "") -> None:
        draws, sampler = result._findings.draws, result._findings.details.get("sampler", {})
        origin = provenance(self.command, self.inputs, draws.seed if draws else sampler.get("seed"))
        details = {"provenance": origin, "tests": [asdict(test) for test in tests]}
        findings = replace(result._findings, details={**result._findings.details, **details})
        self._check()
        _make(self.path / "figures")
        replace(result, _findings=findings).save(self.path / "result.json")
        write_text(self.path / "params.csv", csv_text(result.tidy().reset_index()))
        write_text(self.path / "moments.csv", csv_text(result.fitted_moments()))
        table(result).save(self.path / "table.tex")
        pictures = [self._picture(name, result) for name in _FIGURES]
        title = f"Earnings process: {findings.model_name}" + (group and f", {group}")
        outcomes = [("Test", str(test)) for test in tests]
        text = page(title, result.summary(), outcomes, list(filter(None, pictures)), origin)
        write_text(self.path / "report.html", text)

    def write_groups(
        self, column: str, results: Mapping[str, Result], tests: Mapping[str, Sequence]
    ) -> None:
        """A folder for each group, and one table of them all."""
        for number, (label, result) in enumerate(results.items(), start=1):
            name = "-".join([str(number), *re.findall("[A-Za-z0-9]+", label)])[:40]
            inner = replace(self, path=self.path / name)
            inner.write(result, tests[label], f"{column} = {label}")
        table(results).save(self.path / "table.tex")

    def _check(self) -> None:
        figures = [path for name in _FIGURES for path in self._figure_files(name)]
        for path in (*(self.path / name for name in _FILES), *figures):
            protect_inputs(path, map(locate, self.inputs))
        nearest = next(p for p in (self.path, *self.path.absolute().parents) if os.path.lexists(p))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
            raise JaxcovError(f"{nearest} is not a folder that you can write in. Choose another.")

    def _figure_files(self, name: str) -> list[Path]:
        return [self.path / "figures" / f"{name}{suffix}" for suffix in (".pdf", ".png")]

    def _picture(self, name: str, result: Result) -> Picture | None:
        (title, caption), figure, reason = _FIGURES[name], None, ""
        try:
            if (options := _options(name, result)) is not None:
                caption += " Cohorts are averaged." * options.get("pooled", False)
                with off_screen():
                    figure = getattr(result.plot, name)(**options)
        except JaxcovError as error:
            reason = str(error)
        if figure is None:
            # One left by an earlier fit would pass for this one's.
            for path in self._figure_files(name):
                path.unlink(missing_ok=True)
            return Picture(title, reason) if reason else None
        pdf, png = _rendered(figure)
        for path, content in zip(self._figure_files(name), (pdf, png), strict=True):
            with replacing(path) as scratch:
                scratch.write_bytes(content)
        return Picture(title, caption, png, figure.get_figwidth())


def open_folder(path: PathLike, inputs: Iterable[PathLike], command: str | None) -> Folder:
    if not os.fspath(path):
        raise JaxcovError("The output folder's name is empty. Use . for the current folder.")
    folder = Folder(as_path(path), command, fingerprints(inputs))
    folder._check()
    return folder


def _make(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise JaxcovError(f"Could not make {path}: {error.strerror}. Choose another.") from error


def _options(name: str, result: Result) -> dict[str, Any] | None:
    """The keywords for a figure, or None if this kind of result has no such figure."""
    findings, estimate = result._findings, result._estimate
    if name in ("life_cycle", "lag_profiles", "residuals"):
        return {"pooled": len(np.unique(result.moments._group)) > _MOST_COHORTS}
    if name in ("loadings", "variances"):
        return {} if families(findings, name.removesuffix("s"), 0.95) else None
    if name == "draws":
        return None if findings.draws is None and findings.posterior is None else {}
    if name != "objective":
        return {}
    # A large model takes seconds to refit at each value, so that is left to the user.
    if estimate is None or estimate.problem.solver.large:
        return None
    names = estimate.problem.bound.names
    return {"param": next((n for n in names if n.rpartition(".")[2] == "rho"), names[0])}


def _rendered(figure: Figure) -> tuple[bytes, bytes]:
    """As PDF and PNG, with no date inside, so that the same fit writes the same bytes."""
    pdf, png = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=150)
    figure.set_layout_engine("none")  # the layout is found once
    figure.savefig(pdf, format="pdf", dpi=200, metadata={"CreationDate": None})
    return pdf.getvalue(), png.getvalue()
