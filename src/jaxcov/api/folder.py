"""`Result.report`: all that a fit has to show, in one folder."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxcov.api.earlier import RESULT, TABLE, earlier_files, group_folder, inventory, require_ours
from jaxcov.api.plots import Plots
from jaxcov.distance.refitter import ExactRefitter
from jaxcov.errors import JaxcovError
from jaxcov.files import PathLike, as_bytes, as_path, protect_inputs, replace_together, writing
from jaxcov.inference.findings import HypothesisTest
from jaxcov.inference.uncertainty import parameter_table
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.pools import Scheme
from jaxcov.people.groups import group_words
from jaxcov.report.figures.canvas import off_screen, rendered
from jaxcov.report.fit import Fit
from jaxcov.report.page import ModelOutline, Picture, page
from jaxcov.report.parameters import families, loading_names, rebind
from jaxcov.report.provenance import fingerprints, provenance
from jaxcov.report.stata_file import stata_bytes
from jaxcov.report.summary import summarize
from jaxcov.report.tables.plain import csv_text
from jaxcov.report.tables.table import side_by_side
from jaxcov.tables.reading.formats import locate

_MARKS = "Lines are the model, and open marks the data."
_BANDS = "Bands are pointwise 95% intervals, of the kind named in the corner."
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
_FIGURES_OF_FACTS = ("decomposition", "fit", "draws")
_TABLES = ("params.csv", "moments.csv", "decomposition.csv", "estimates.dta", TABLE)
_FILES = (RESULT, *_TABLES, "report.html")
# With more cohorts, the profiles and residuals are drawn once, for their average.
_MOST_COHORTS = 12


@dataclass(frozen=True)
class Folder:
    """A destination that was checked, and inputs that were read, before any long work."""

    path: Path
    command: str | None
    inputs: dict[str, str | None]

    def write(self, fit: Fit, tests: Sequence[HypothesisTest] = ()) -> None:
        self._check(grouped=False)
        self._replace(self._contents(fit, tests))

    def write_groups(self, fits: Mapping[str, Fit], tests: Mapping[str, Sequence]) -> None:
        """A folder for each group, and one table of them all."""
        self._check(grouped=True)
        findings = {group_words(label): fit.for_files().findings for label, fit in fits.items()}
        table = as_bytes(side_by_side(findings).to_latex())
        contents: dict[Path, bytes] = {}
        for number, (label, fit) in enumerate(fits.items(), start=1):
            words = group_words(label)
            inner = group_folder(number, words)
            contents |= self._contents(fit, tests[label], inner, words, table)
        self._replace(contents | {self.path / TABLE: table})

    def _contents(
        self,
        fit: Fit,
        tests: Sequence[HypothesisTest],
        inner: str = "",
        group: str = "",
        table: bytes | None = None,
    ) -> dict[Path, bytes]:
        """`result.json` comes first, since a later fit finds the rest by it."""
        fit = fit.for_files()
        findings = fit.findings
        draws, sampler = findings.draws, findings.details.get("sampler", {})
        origin = provenance(self.command, self.inputs, draws.seed if draws else sampler.get("seed"))
        drawn = [_picture(name, fit) for name in _FIGURES]
        pictures = [picture for picture, _ in drawn if picture]
        title = f"Earnings process: {findings.model_name}" + (group and f", {group}")
        outcomes = [("Test", str(test)) for test in tests]
        texts = {
            "params.csv": csv_text(parameter_table(findings).reset_index()),
            "moments.csv": csv_text(fit.fitted_moments()),
            TABLE: side_by_side({findings.model_name: findings}).to_latex(),
            "report.html": page(
                title, summarize(findings), _outline(fit), outcomes, pictures, origin
            ),
        }
        if fit.decomposes:
            texts["decomposition.csv"] = csv_text(fit.decomposition(None))
        files = {name: as_bytes(text) for name, text in texts.items()}
        files["estimates.dta"] = stata_bytes(findings)
        files |= {name: content for _, figures in drawn for name, content in figures.items()}
        details = {"provenance": origin, "tests": [asdict(test) for test in tests]}
        details["written"] = inventory(inner, files, table)
        saved = fit.having(details={**findings.details, **details}).saved_text()
        files = {RESULT: as_bytes(saved)} | files
        return {self.path / inner / name: content for name, content in files.items()}

    def _replace(self, contents: dict[Path, bytes]) -> None:
        """Put these files in place of all that an earlier fit left, or change nothing."""
        earlier = self._earlier()
        self._protect(contents)
        touched = {folder for path in (*contents, *earlier) for folder in path.parents}
        require_ours(contents, earlier)
        try:
            for folder in {path.parent for path in contents}:
                _make(folder)
            replace_together(contents, earlier)
        finally:
            for folder in sorted(touched - {self.path, *self.path.parents}, reverse=True):
                with suppress(OSError):  # unless it is empty
                    folder.rmdir()

    def _earlier(self) -> dict[Path, bool]:
        with writing(self.path):
            return earlier_files(self.path, _names())

    def _check(self, grouped: bool) -> None:
        nearest = next(p for p in (self.path, *self.path.absolute().parents) if os.path.lexists(p))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
            raise JaxcovError(f"{nearest} is not a folder that you can write in. Choose another.")
        paths, earlier = [self.path / name for name in _names()], self._earlier()
        self._protect([*paths, *earlier])
        require_ours([self.path / TABLE] if grouped else paths, earlier)

    def _protect(self, paths: Iterable[Path]) -> None:
        for path in paths:
            protect_inputs(path, map(locate, self.inputs))


def open_folder(
    path: PathLike, inputs: Iterable[PathLike], command: str | None, grouped: bool = False
) -> Folder:
    if not os.fspath(path):
        raise JaxcovError("The output folder's name is empty. Use . for the current folder.")
    folder = Folder(as_path(path), command, fingerprints(inputs))
    folder._check(grouped)
    return folder


def _outline(fit: Fit) -> ModelOutline:
    if fit.findings.model is None:
        return ModelOutline([], set())
    lines = [
        line for declaration in rebind(fit.findings).declarations for line in declaration.equations
    ]
    return ModelOutline(lines, loading_names(fit.findings))


def _make(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise JaxcovError(f"Could not make {path}: {error.strerror}. Choose another.") from error


def _names() -> list[str]:
    """Of every file that one fit may have."""
    return [*_FILES, *(file for name in _FIGURES for file in _figure_files(name))]


def _figure_files(name: str) -> tuple[str, str]:
    return f"figures/{name}.pdf", f"figures/{name}.png"


def _picture(name: str, fit: Fit) -> tuple[Picture | None, dict[str, bytes]]:
    """For the page, and as files."""
    title, caption = _FIGURES[name]
    if name == "life_cycle" and not _follows_experience(fit.findings.dates.scheme):
        title = "Covariances over time"
    try:
        if (options := _options(name, fit)) is None:
            return None, {}
        with off_screen():
            figure = getattr(Plots(fit), name)(**options)
    except JaxcovError as error:
        return Picture(title, str(error)), {}
    caption += " Cohorts are averaged." * options.get("pooled", False)
    pdf, png = rendered(figure)
    files = dict(zip(_figure_files(name), (pdf, png), strict=True))
    return Picture(title, caption, png, figure.get_figwidth()), files


def _follows_experience(scheme: Scheme) -> bool:
    return scheme.has_experience and scheme.by != "time"


def _options(name: str, fit: Fit) -> dict[str, Any] | None:
    """The keywords for a figure, or None if this kind of result has no such figure."""
    findings = fit.findings
    if not isinstance(findings.moments, CovarianceSet) and name not in _FIGURES_OF_FACTS:
        return None
    if name == "decomposition" and findings.simulation_error is not None:
        return {} if fit.decomposes else None
    if name in ("life_cycle", "lag_profiles", "residuals"):
        cohorts, n = (
            len(np.unique(findings.dates.index.group)),
            len(findings.dates.scheme.variables),
        )
        return {"pooled": cohorts > 1 and cohorts * n**2 > _MOST_COHORTS}
    if name in ("loadings", "variances"):
        return {} if families(findings, name.removesuffix("s"), 0.95) else None
    if name == "draws":
        return None if findings.draws is None and findings.posterior is None else {}
    if name != "objective":
        return {}
    # A large model takes seconds to refit at each value, so that is left to the user.
    refitter = findings.refitter
    if not isinstance(refitter, ExactRefitter) or refitter.problem.solver.large:
        return None
    names = refitter.bound.names
    return {"param": next((n for n in names if n.rpartition(".")[2] == "rho"), names[0])}
