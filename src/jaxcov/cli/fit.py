"""`jaxcov fit`."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from cyclopts import Group, Parameter

from jaxcov.cli.estimators import EstimatorFlags, MatchingFlags, SamplerFlags, running_options
from jaxcov.cli.folder import report_writer
from jaxcov.cli.options import (
    DataFlags,
    ModelFlags,
    MomentFlags,
    ReadingFlags,
    RunFlags,
    flags,
    load_panel,
)
from jaxcov.cli.output import NOT_CONVERGED, print_json, records
from jaxcov.errors import (
    JaxcovError,
    JaxcovWarning,
    MissingOptions,
    Notice,
    announce,
    notice_records,
    require_choice,
    require_count,
)
from jaxcov.methods import Method, as_method, option_names, refuse_checkpoint_of_groups

if TYPE_CHECKING:
    import pandas as pd

    from jaxcov.api.panel import Panel
    from jaxcov.api.result import Result
    from jaxcov.inference.findings import HypothesisTest
    from jaxcov.models.model import Model

# Each is by the label of a group of `--split`. Without that flag, the one label is "".
_Results = dict[str, "Result"]
_Tests = dict[str, list["HypothesisTest"]]

# A distance test has this many replicates, unless `--bootstrap` gives another number.
_DISTANCE_REPLICATES = 999
_FIRST_MODEL = "sty"  # to suggest


@flags("Inference and output", 4)
@dataclass(frozen=True, kw_only=True)
class OutputFlags:
    """What is done with a fit once it is made."""

    bootstrap: int | None = None
    "The number of bootstrap replicates."
    blocks: int | None = None
    "With --bootstrap, draw this many random blocks of people, such as 64. For large panels."
    derive: list[str] = field(default_factory=list)
    "A further row, such as 'half_life = log(0.5) / log(rho)' or 'rho[h=10]'. Repeatable."
    bias_corrected: bool = False
    "Take off the bias that the bootstrap finds, or with --observe, indirect inference."
    observe: str | None = None
    "The rule through which the panel was seen, as for simulate, such as 'attrition(0.05,-2)'."
    test: list[str] = field(default_factory=list)
    "A test of restrictions, such as 'var_beta = cov_alpha_beta = 0'. Repeatable."
    distance_test: list[str] = field(default_factory=list)
    "The same by the rise in the objective, with --bootstrap replicates or 999. Repeatable."
    compare: str | None = None
    "With --split, test that this is the same in all groups: 'rho, var_shock', or permanent."
    influential: int | None = None
    "Print this many of the people or clusters who move each estimate most."
    json: bool = False
    "Print one JSON object."
    include: list[str] = field(default_factory=list)
    "Add decomposition or cov to the JSON. Repeatable."
    out: str | None = None
    "A folder for the result, tables, figures and report.html."


@dataclass(frozen=True, kw_only=True)
class _FitInputs:
    """What the flags say to fit: a panel, a moments file or published targets."""

    data: str | None
    moments: str | None
    omega: str | None
    targets: str | None
    split: str | None
    scratch: str | None
    columns: DataFlags
    taken: MomentFlags
    reading: ReadingFlags

    def require_consistent(self) -> None:
        """Refuse anything but one source, and flags that are for another kind of source."""
        sources = [each for each in (self.data, self.moments, self.targets) if each is not None]
        if len(sources) != 1:
            raise JaxcovError(
                "Give either a panel file, such as example:wagepan, or --moments or --targets FILE."
            )
        if self.data is not None and self.omega is not None:
            raise JaxcovError(
                "--omega goes with --moments. A panel supplies its own, so remove it."
            )
        if self.data is None and (self.split or self.columns != DataFlags()):
            raise JaxcovError(
                "Flags that name a panel's columns do not go with --moments. Remove them."
            )
        if self.targets is not None and self.taken != MomentFlags():
            raise JaxcovError("Published targets are facts, so flags for moments do not apply.")

    def refuse_for_lack_of_model(self) -> None:
        """Name in the same message any columns that are missing too."""
        from jaxcov.people.origin import require_named
        from jaxcov.tables.reading.formats import example_columns

        if self.data is None or example_columns(self.data):
            cause = "Still needed: --model (the process). jaxcov models lists them."
            raise MissingOptions(cause, {"model": _FIRST_MODEL})
        require_named(self.data, asdict(self.columns) | asdict(self.reading), model=_FIRST_MODEL)


class _TestedFits(NamedTuple):
    """The results after any bootstrap, with their tests and the comparison between them."""

    results: _Results
    tests: _Tests
    comparison: "HypothesisTest | None"


_SOURCE = Parameter(group=Group("Input", sort_key=-1))


def command(
    data: Annotated[str | None, _SOURCE] = None,
    /,
    *,
    moments: Annotated[str | None, _SOURCE] = None,
    omega: Annotated[str | None, _SOURCE] = None,
    split: Annotated[str | None, _SOURCE] = None,
    scratch: Annotated[str | None, _SOURCE] = None,
    model: ModelFlags = ModelFlags(),
    columns: DataFlags = DataFlags(),
    taken: MomentFlags = MomentFlags(),
    estimator: EstimatorFlags = EstimatorFlags(),
    sampler: SamplerFlags = SamplerFlags(),
    matching: MatchingFlags = MatchingFlags(),
    output: OutputFlags = OutputFlags(),
    run: RunFlags = RunFlags(),
    reading: ReadingFlags = ReadingFlags(),
) -> int:
    """Fit a model to a panel, or to moments from a file.

    Args:
        data: A panel file, a folder or glob of its parts, or example:wagepan.
        moments: A moments file, in place of a panel.
        omega: A file with the covariance of those moments.
        scratch: Where a panel too large for memory keeps its private temporary files.
        split: Fit separately for each value of this column or expression, such as 'educ >= 16'.
    """
    inputs = _FitInputs(
        data=data,
        moments=moments,
        omega=omega,
        targets=matching.targets,
        split=split,
        scratch=scratch,
        columns=columns,
        taken=taken,
        reading=reading,
    )
    inputs.require_consistent()
    if not model.model:
        inputs.refuse_for_lack_of_model()
    run.set_up_process()  # before anything imports JAX
    chosen = model.load()
    method = _chosen_method(chosen, estimator, sampler, matching, run)
    _require_output_applies(output, method, run, has_panel=data is not None, split=split)
    _require_known_extras(output)
    keywords = estimator.keywords() | {"seed": run.seed, "derive": output.derive}
    write = report_writer(output.out, (data, moments, omega, matching.targets), model.model, split)

    results, failures = _fit_all(chosen, inputs, method, keywords, run)
    tested = _test_and_resample(results, output, method, run)
    if "decomposition" in output.include:
        for result in tested.results.values():
            result.decomposition()  # so that the files get its bands too, however long they take
    try:
        write(tested.results, tested.tests)
    finally:  # a full disk must not cost the estimates
        _print(tested, failures, split, output)
    if failures or not all(result.converged for result in tested.results.values()):
        return NOT_CONVERGED
    return 0


def _chosen_method(
    model: "Model",
    estimator: EstimatorFlags,
    sampler: SamplerFlags,
    matching: MatchingFlags,
    run: RunFlags,
) -> Method:
    """Make the method of `--method`, with its own options and those for where it runs."""
    from jaxcov.api.estimators import usual_method

    own_options = sampler.options() | matching.options() | {"weights": estimator.weights}
    method = as_method(estimator.method or usual_method(model), own_options)
    return as_method(method, running_options(type(method), run))


def _require_known_extras(output: OutputFlags) -> None:
    from jaxcov.api.result import EXTRAS

    for name in output.include:
        require_choice("extra", name, EXTRAS)


def _require_output_applies(
    output: OutputFlags, method: Method, run: RunFlags, has_panel: bool, split: str | None
) -> None:
    """Refuse before the fit, which may be long, what its result could not give."""
    if output.bootstrap is not None:
        require_count("--bootstrap", output.bootstrap, 2)
    elif output.blocks is not None:
        raise JaxcovError("--blocks goes with --bootstrap. Add that, or remove it.")
    if output.observe is not None and not output.bias_corrected:
        raise JaxcovError("--observe goes with --bias-corrected. Add that, or remove it.")
    if output.bias_corrected:
        needs_plain_fit = output.compare or output.influential or output.distance_test
        if needs_plain_fit or not (has_panel and method.refits):
            raise JaxcovError(
                "--bias-corrected needs a panel and --method md, smm or ml, and does not go with "
                "--compare, --influential or --distance-test."
            )
    if output.compare is not None and not split:
        raise JaxcovError("--compare goes with --split. Add that, or use --test.")
    if output.influential is not None:
        require_count("--influential", output.influential, 1)
        if not (has_panel and method.refits):
            raise JaxcovError("--influential needs a panel, and --method md, smm or ml. Remove it.")
    if output.distance_test and not (has_panel and method.tests_of_model):
        raise JaxcovError("--distance-test needs a panel, and --method md or smm. Use --test.")
    if output.bootstrap is not None and not has_panel:
        raise JaxcovError("The bootstrap draws people, so --bootstrap needs a panel. Remove it.")
    for_replicates = {
        "bootstrap": output.bootstrap,
        "scheduler": run.scheduler,
        "checkpoint": run.checkpoint,
    }
    for name, value in for_replicates.items():
        if value is not None and not method.refits:
            raise JaxcovError(
                f"--{name} goes with --method md, smm or ml, not {method.name}. Remove it."
            )


def _fit_all(
    model: "Model", inputs: _FitInputs, method: Method, keywords: dict[str, Any], run: RunFlags
) -> tuple[_Results, list[Notice]]:
    """Read the inputs and fit them. Return a warning too for each group that was left out."""
    from jaxcov.api.fit import fit

    if inputs.targets is not None:
        targets = inputs.reading.targets(inputs.targets)
        with_targets = replace(method, targets=targets)  # type: ignore[call-arg]
        return {"": fit(model, method=with_targets, **keywords)}, []
    if inputs.data is None:
        moments = inputs.taken.of_file(str(inputs.moments), inputs.omega, inputs.reading)
        return {"": fit(model, moments, method=method, **keywords)}, []

    def fit_panel(panel: "Panel") -> "Result":
        wants_covariances = method.takes_covariances or inputs.taken != MomentFlags()
        data = inputs.taken.of_panel(panel) if wants_covariances else panel
        return fit(model, data, method=method, **keywords)

    if inputs.split:
        refuse_checkpoint_of_groups(method)
    panel = load_panel(
        inputs.data, inputs.columns, inputs.reading, scratch=inputs.scratch, client=run.scheduler
    )
    if not inputs.split:
        return {"": fit_panel(panel)}, []
    return _by_group(panel, inputs.split, fit_panel)


def _by_group(
    panel: "Panel", split: str, fit: Callable[["Panel"], "Result"]
) -> tuple[_Results, list[Notice]]:
    """Fit each group, and name it in its warnings. Also return those for groups left out."""
    from jaxcov.api.panel import groups_of
    from jaxcov.people.groups import for_each, in_group

    panels, unread = groups_of(panel, split)
    with warnings.catch_warnings(action="ignore", category=JaxcovWarning):
        results, unfitted = for_each(panels, fit)
    failures = [*unread, *unfitted]
    announce(failures)
    for group, result in results.items():
        announce(replace(each, message=in_group(group, each.message)) for each in result.warnings)
    return results, failures


def _test_and_resample(
    results: _Results, output: OutputFlags, method: Method, run: RunFlags
) -> _TestedFits:
    """Run the tests, the comparison and the bootstrap that were asked for."""
    from jaxcov.api.result import fit_of
    from jaxcov.inference.hypotheses import restrictions_in

    # A slip must not cost a bootstrap, so all that may be refused is tried before it.
    for result in results.values():
        for text in output.test:
            restrictions_in(fit_of(result).findings, text)
    comparison = _comparison(results, output)
    distances = {label: _distance_tests(result, output, run) for label, result in results.items()}

    if output.bootstrap is not None:
        if run.checkpoint and "checkpoint" in option_names(method):  # the fit has the folder itself
            run = replace(run, checkpoint=f"{run.checkpoint}/bootstrap")
        results = _bootstrap(results, output.bootstrap, output.blocks, run)
        comparison = _comparison(results, output)
    if output.bias_corrected:
        how: dict[str, Any] = {"seed": run.seed, "device": run.device, "client": run.scheduler}
        results = {
            label: result.bias_corrected(observe=output.observe, **how)
            for label, result in results.items()
        }
    tests = {}
    for label, result in results.items():
        wald_tests = [result.wald_test(text) for text in output.test]
        tests[label] = [*wald_tests, *distances[label]]
    return _TestedFits(results, tests, comparison)


def _comparison(results: _Results, output: OutputFlags) -> "HypothesisTest | None":
    """Run the test of `--compare`, if there is one and several groups were fitted."""
    from jaxcov.api.result import compare

    if output.compare and len(results) > 1:
        return compare(results, output.compare)
    return None


def _distance_tests(result: "Result", output: OutputFlags, run: RunFlags) -> list["HypothesisTest"]:
    replicates = _DISTANCE_REPLICATES if output.bootstrap is None else output.bootstrap
    return [
        result.distance_test(
            text, bootstrap=replicates, seed=run.seed, device=run.device, client=run.scheduler
        )
        for text in output.distance_test
    ]


def _bootstrap(results: _Results, replicates: int, blocks: int | None, run: RunFlags) -> _Results:
    """Bootstrap each result. Groups get a folder each within the checkpoint."""
    resampled = {}
    for number, (label, result) in enumerate(results.items(), start=1):
        keywords = run.keywords()
        if run.checkpoint and len(results) > 1:
            keywords["checkpoint"] = f"{run.checkpoint}/group-{number}"
        resampled[label] = result.bootstrap(replicates, blocks=blocks, **keywords)
    return resampled


def _print(
    tested: _TestedFits, failures: list[Notice], split: str | None, output: OutputFlags
) -> None:
    influential = {}
    if output.influential is not None:
        for label, result in tested.results.items():
            influential[label] = result.influential(output.influential)
    if output.json:
        print_json(_record(tested, influential, failures, split, output))
    else:
        _print_summaries(tested, influential, split, output)


def _record(
    tested: _TestedFits,
    influential: dict[str, "pd.DataFrame"],
    failures: list[Notice],
    split: str | None,
    output: OutputFlags,
) -> dict[str, Any]:
    """Build the object that `--json` prints."""
    groups = {}
    for label, result in tested.results.items():
        record = result.to_dict(include=output.include)
        record["tests"] = [asdict(test) for test in tested.tests[label]]
        if label in influential:
            record["influential"] = records(influential[label])
        groups[label] = record
    if not split:
        return groups[""]
    return {
        "split": split,
        "groups": groups,
        "warnings": notice_records(failures),
        "comparison": None if tested.comparison is None else asdict(tested.comparison),
    }


def _print_summaries(
    tested: _TestedFits,
    influential: dict[str, "pd.DataFrame"],
    split: str | None,
    output: OutputFlags,
) -> None:
    from jaxcov.api.result import fit_of
    from jaxcov.people.groups import group_words
    from jaxcov.report.summary import summarize

    for label, result in tested.results.items():
        if split:
            print(f"\n{group_words(label)}\n")
        print(summarize(fit_of(result).findings, warn=False))
        for test in tested.tests[label]:
            print(test)
        if label in influential:
            print(f"\n{influential[label].to_string(index=False)}")
    if tested.comparison is not None:
        print(f"\n{tested.comparison}")
    elif output.compare:
        print("\nOnly one group was fitted, so there is no comparison.")
