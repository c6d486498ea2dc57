"""`jaxcov montecarlo`."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcov.cli.estimators import SharedFlags
from jaxcov.cli.folder import typed
from jaxcov.cli.options import DataFlags, MomentFlags, ReadingFlags, RunFlags, flags
from jaxcov.cli.output import print_json
from jaxcov.cli.simulate import PanelFlags, TruthFlags
from jaxcov.errors import JaxcovError, require_choice
from jaxcov.files import PathLike, as_path, protect_inputs, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@flags("Study", 3)
@dataclass(frozen=True, kw_only=True)
class StudyFlags(SharedFlags):
    """What a study fits to its panels, and how."""

    people: list[int] = field(default_factory=list)
    "A sample size. Repeatable."
    fit: list[str] = field(default_factory=list)
    "A preset or a TOML file to fit. The default is the true model. Repeatable."
    weights: list[str] = field(default_factory=list)
    "As for fit. The default is identity. Repeatable."
    method: list[str] = field(default_factory=list)
    "md (the default), smm, ml, mh, nuts or gibbs. Repeatable."
    test: list[str] = field(default_factory=list)
    "A restriction, as in 'rho = 1'; overidentification or newey. Repeatable."
    estimator: list[str] = field(default_factory=list)
    """A label and the keywords of fit that it changes, in TOML, as in
    'changes = {moments = {differences = true}}' or 'levels = {}'. Repeatable."""
    single_start: bool = False
    "Start only at the large-sample estimate, which is faster but may miss a lower minimum."
    shortcut: bool = False
    "Draw Gaussian moments directly, at a cost that does not grow with people."

    def keywords(self) -> dict[str, Any]:
        """Return these flags as keywords of `montecarlo`. An empty list leaves the default."""
        keywords = self.shared_keywords()
        keywords["single_start"] = self.single_start
        keywords["shortcut"] = self.shortcut
        lists = {
            "people": self.people,
            "fit": self.fit,
            "weights": self.weights,
            "methods": self.method,
            "tests": self.test,
        }
        return keywords | {name: values for name, values in lists.items() if values}


def command(
    file: str | None = None,
    /,
    *,
    replicates: int | None = None,
    out: str | None = None,
    plot_bias: str | None = None,
    plot_power: str | None = None,
    json: bool = False,
    truth: TruthFlags = TruthFlags(),
    panel: PanelFlags = PanelFlags(),
    study: StudyFlags = StudyFlags(),
    taken: MomentFlags = MomentFlags(),
    run: RunFlags = RunFlags(),
    columns: DataFlags = DataFlags(),
    reading: ReadingFlags = ReadingFlags(),
) -> None:
    """Simulate and fit many times, and report bias, spread, coverage and rejection rates.

    Args:
        file: A study in TOML, in place of the flags that describe one.
        replicates: How many. The default is the file's number, or else 1,000.
        out: A file for every replicate's estimates: .csv, .tsv, .csv.gz, .parquet or .dta.
        plot_bias: A figure of the bias against the sample size, or another list: .pdf or .png.
        plot_power: The same of the tests' rejection rates, against a list of true values or sizes.
        json: Print one JSON object.
    """
    described = (truth, panel, study, taken, columns, reading)
    if file is not None and any(group != type(group)() for group in described):
        raise JaxcovError(
            f"{file} describes the study, so only --replicates, the output flags and those for "
            "running replicates go with it. Move the others into the file."
        )
    run.set_up_process()
    from jaxcov.api.montecarlo import montecarlo
    from jaxcov.api.study_file import StudyFile, read_estimators, spelling_as_study_file
    from jaxcov.tables.writing import check_output, write_table

    inputs: Sequence[PathLike | None]
    keywords: dict[str, Any]
    if file is None:
        inputs = [truth.model, truth.params, panel.like, *study.fit]
        model, params = truth.load()
        keywords = {"model": model, "params": params} | study.keywords()
        # The first stage is run on each simulated panel, and not on that of --like.
        keywords |= panel.keywords(replace(columns, controls=None), reading)
        formulas = columns.controls
        keywords["controls"] = formulas[0] if formulas and len(formulas) == 1 else formulas
        keywords["moments"] = _moment_options(taken)
        if study.estimator:
            keywords["estimators"], models = read_estimators(study.estimator)
            inputs = [*inputs, *models]
    else:
        keywords, inputs = StudyFile.read(file)
    if out is not None:
        check_output(out, inputs)
    bias_path = _figure_path(plot_bias, inputs)
    power_path = _figure_path(plot_power, inputs)
    keywords |= _running_keywords(run, replicates)
    with nullcontext() if file is None else spelling_as_study_file():
        found = montecarlo(**keywords)
    try:
        if out is not None:
            write_table(found.draws, out)
        _write_figure(found.plot_bias, bias_path)
        _write_figure(found.plot_power, power_path)
    finally:  # a full disk must not cost the summary
        if json:
            print_json(found.to_dict())
        else:
            print(found)


def _figure_path(name: str | None, inputs: Sequence[PathLike | None]) -> Path | None:
    """Refuse a path that cannot take a figure, before the study is run."""
    if name is None:
        return None
    path = as_path(name)
    protect_inputs(path, inputs)
    require_choice("kind of figure", path.suffix, (".pdf", ".png"))
    if not path.parent.is_dir():
        raise JaxcovError(f"There is no folder {path.parent}. Create it first.")
    return path


def _write_figure(draw: Callable[[], "Figure"], path: Path | None) -> None:
    if path is None:
        return
    from jaxcov.report.figures.canvas import off_screen, rendered

    with off_screen():
        pdf, png = rendered(draw())
    with replacing(path) as scratch:
        scratch.write_bytes(pdf if path.suffix == ".pdf" else png)


def _running_keywords(run: RunFlags, replicates: int | None) -> dict[str, Any]:
    """Return what the flags say of running the study, which overrides what a file says."""
    given = run.keywords() | {"replicates": replicates}
    typed_flags = [word.partition("=")[0] for word in typed.get()]
    if "--seed" not in typed_flags:
        del given["seed"]  # the flag's default must not replace a file's seed
    return {name: value for name, value in given.items() if value is not None}


def _moment_options(taken: MomentFlags) -> dict[str, Any]:
    if taken.suppress_below is not None:
        raise JaxcovError("--suppress-below does not apply to a study. Use --min-count.")
    return {name: value for name, value in asdict(taken).items() if value is not None}
