"""`Result.report`: all that a fit has to show, in one folder."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from jaxcov.api.earlier import RESULT, TABLE, earlier_files, group_folder, inventory, require_ours
from jaxcov.api.plots import Plots
from jaxcov.api.result_nonlinear import process_of
from jaxcov.distance.refitter import ExactRefitter
from jaxcov.errors import JaxcovError
from jaxcov.files import PathLike, as_bytes, as_path, protect_inputs, replace_together, writing
from jaxcov.inference.derived import rows_table
from jaxcov.inference.findings import Findings, HypothesisTest
from jaxcov.inference.score_intervals import USUAL_LEVEL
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
_FIGURES_OF_NONLINEAR = {
    "surface": ("Persistence", "How much of a small gap in the past state is left a wave later."),
    "persistence": ("Persistence by age", _BANDS),
    "dispersion": (
        "Dispersion of shocks",
        f"The gap between their quantiles at 1/12 and 11/12. {_BANDS}",
    ),
    "skewness": (
        "Skewness of shocks",
        f"Kelley's measure, from the quantiles at 1/12, 1/2 and 11/12. {_BANDS}",
    ),
    "shock_responses": ("Responses to shocks", f"At ranks 11/12 and 1/12, less 1/2. {_BANDS}"),
}
_FIGURES = {
    **_FIGURES_OF_NONLINEAR,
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
# A fit to facts has no covariances to draw, so it has only these.
_FIGURES_OF_FACTS = ("decomposition", "fit", "draws")
_TABLES = ("params.csv", "moments.csv", "decomposition.csv", "estimates.dta", TABLE)
# By the name of each, in `FittedProcess.by_age`.
_TABLES_OF_NONLINEAR = {
    "persistence": "persistence.csv",
    "dispersion": "dispersion.csv",
    "skewness": "skewness.csv",
    "responses": "shock_responses.csv",
}
_FILES = (RESULT, *_TABLES, *_TABLES_OF_NONLINEAR.values(), "report.html")
# With more cohorts, the profiles and residuals are drawn once, for their average.
_MOST_COHORTS = 12


@dataclass(frozen=True)
class Folder:
    """A destination that was checked, and inputs that were read, before any long work."""

    path: Path
    command: str | None
    inputs: dict[str, str | None]

    def write(self, fit: Fit, tests: Sequence[HypothesisTest] = ()) -> None:
        """Write one fit's files, in place of any earlier fit's."""
        self._check(grouped=False)
        self._replace(self._contents(fit, tests))

    def write_groups(
        self, fits: Mapping[str, Fit], tests: Mapping[str, Sequence[HypothesisTest]]
    ) -> None:
        """Write a folder for each group, and one table of them all."""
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
        """Make all the files of one fit, in memory.

        `result.json` comes first, since a later fit finds the rest by it. A group's fit has an
        `inner` folder, the name of its `group`, and the `table` of all groups.
        """
        fit = fit.for_files()
        findings = fit.findings
        origin = provenance(self.command, self.inputs, _seed(findings))
        pictures, figure_files = _draw_figures(fit)
        title = f"Earnings process: {findings.model_name}"
        if group:
            title += f", {group}"
        outcomes = [("Test", str(test)) for test in tests]
        texts = {
            "params.csv": csv_text(rows_table(findings).reset_index()),
            "moments.csv": csv_text(fit.fitted_moments()),
            TABLE: side_by_side({findings.model_name: findings}).to_latex(),
            "report.html": page(
                title, summarize(findings), _outline(fit), outcomes, pictures, origin
            ),
        }
        if fit.decomposes:
            texts["decomposition.csv"] = csv_text(fit.decomposition(None))
        if fit.is_nonlinear and findings.model is not None:
            texts |= _nonlinear_tables(fit)
        files = {name: as_bytes(text) for name, text in texts.items()}
        files["estimates.dta"] = stata_bytes(findings)
        files |= figure_files

        details = {
            **findings.details,
            "provenance": origin,
            "tests": [asdict(test) for test in tests],
            "written": inventory(inner, files, table),
        }
        saved = fit.having(details=details).saved_text()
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
            inner_folders = touched - {self.path, *self.path.parents}
            for folder in sorted(inner_folders, reverse=True):
                with suppress(OSError):  # unless it is empty
                    folder.rmdir()

    def _earlier(self) -> dict[Path, bool]:
        """Find the files that an earlier fit wrote here."""
        with writing(self.path):
            return earlier_files(self.path, _names())

    def _check(self, grouped: bool) -> None:
        """Refuse a folder that can't be written, or where another's files would be replaced."""
        upwards = (self.path, *self.path.absolute().parents)
        nearest = next(filter(os.path.lexists, upwards))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
            raise JaxcovError(f"{nearest} is not a folder that you can write in. Choose another.")
        paths = [self.path / name for name in _names()]
        earlier = self._earlier()
        self._protect([*paths, *earlier])
        require_ours([self.path / TABLE] if grouped else paths, earlier)

    def _protect(self, paths: Iterable[Path]) -> None:
        """Refuse to replace or remove a file that the fit read."""
        for path in paths:
            protect_inputs(path, map(locate, self.inputs))


def open_folder(
    path: PathLike, inputs: Iterable[PathLike], command: str | None, grouped: bool = False
) -> Folder:
    """Check a destination, and take the fingerprints of the inputs."""
    if not os.fspath(path):
        raise JaxcovError("The output folder's name is empty. Use . for the current folder.")
    folder = Folder(as_path(path), command, fingerprints(inputs))
    folder._check(grouped)
    return folder


def _nonlinear_tables(fit: Fit) -> dict[str, str]:
    """Tabulate a non-linear process at the mean age, and at those of its figures."""
    process = process_of(fit, "A report")
    ages = sorted({process.age_of_shock(None), *process.three_ages})
    tables = _TABLES_OF_NONLINEAR.items()
    return {file: csv_text(process.by_age(name, ages, USUAL_LEVEL)) for name, file in tables}


def _seed(findings: Findings) -> int | None:
    """Return the seed of the bootstrap or of the sampler, if the fit had either."""
    if findings.draws is not None:
        return findings.draws.seed
    return findings.details.get("sampler", {}).get("seed")


def _outline(fit: Fit) -> ModelOutline:
    """Gather the model's equations for the page. A user's own model may not have been saved."""
    if fit.findings.model is None:
        return ModelOutline([], set())
    equations = []
    for declaration in rebind(fit.findings).declarations:
        equations += declaration.equations
    return ModelOutline(equations, loading_names(fit.findings))


def _make(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise JaxcovError(f"Could not make {path}: {error.strerror}. Choose another.") from error


def _names() -> list[str]:
    """List every file that one fit may have."""
    names = list(_FILES)
    for figure in _FIGURES:
        names += _figure_files(figure)
    return names


def _figure_files(name: str) -> tuple[str, str]:
    return f"figures/{name}.pdf", f"figures/{name}.png"


def _draw_figures(fit: Fit) -> tuple[list[Picture], dict[str, bytes]]:
    """Draw every figure that this fit has, for the page and as files."""
    pictures = []
    files: dict[str, bytes] = {}
    for name in _FIGURES:
        picture, own_files = _picture(name, fit)
        if picture is not None:
            pictures.append(picture)
        files |= own_files
    return pictures, files


def _picture(name: str, fit: Fit) -> tuple[Picture | None, dict[str, bytes]]:
    """Draw one figure. If it is refused, the page gives the reason in its place."""
    title, caption = _FIGURES[name]
    if name == "life_cycle" and not _follows_experience(fit.findings.dates.scheme):
        title = "Covariances over time"
    try:
        options = _options(name, fit)
        if options is None:
            return None, {}
        draw = getattr(Plots(fit), name)
        with off_screen():
            figure = draw(**options)
    except JaxcovError as error:
        return Picture(title, str(error)), {}
    if options.get("pooled"):
        caption += " Cohorts are averaged."
    pdf, png = rendered(figure)
    pdf_file, png_file = _figure_files(name)
    return Picture(title, caption, png, figure.get_figwidth()), {pdf_file: pdf, png_file: png}


def _follows_experience(scheme: Scheme) -> bool:
    return scheme.has_experience and scheme.by != "time"


def _options(name: str, fit: Fit) -> dict[str, object] | None:
    """Choose the keywords for a figure, or None if this kind of result has no such figure."""
    findings = fit.findings
    if name in _FIGURES_OF_NONLINEAR:
        return {} if fit.is_nonlinear else None
    if not isinstance(findings.moments, CovarianceSet) and name not in _FIGURES_OF_FACTS:
        return None
    if name == "decomposition" and findings.simulation_error is not None:
        return {} if fit.decomposes else None
    if name in ("life_cycle", "lag_profiles", "residuals"):
        n_cohorts = len(np.unique(findings.dates.index.group))
        n_panels = n_cohorts * len(findings.dates.scheme.variables) ** 2
        return {"pooled": n_cohorts > 1 and n_panels > _MOST_COHORTS}
    if name in ("loadings", "variances"):
        return {} if families(findings, name.removesuffix("s"), 0.95) else None
    if name == "draws":
        return None if findings.draws is None and findings.posterior is None else {}
    if name == "objective":
        return _objective_options(findings)
    return {}


def _objective_options(findings: Findings) -> dict[str, object] | None:
    """Profile the objective over a `rho`, or else over the first parameter."""
    # A large model takes seconds to refit at each value, so that is left to the user.
    refitter = findings.refitter
    if not isinstance(refitter, ExactRefitter) or refitter.problem.solver.large:
        return None
    names = refitter.bound.names
    rhos = [name for name in names if name.rpartition(".")[2] == "rho"]
    return {"param": rhos[0] if rhos else names[0]}
