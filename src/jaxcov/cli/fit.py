"""`jaxcov fit`."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from itertools import product
from typing import TYPE_CHECKING, Annotated, Any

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
from jaxcov.cli.output import NOT_CONVERGED, print_json
from jaxcov.errors import (
    JaxcovError,
    JaxcovWarning,
    Notice,
    announce,
    notice_records,
    require_choice,
    require_count,
)
from jaxcov.methods import Method, as_method, given_options, option_names

if TYPE_CHECKING:
    from jaxcov.api.panel import Panel
    from jaxcov.api.result import Result


@flags("Inference and output", 4)
@dataclass(frozen=True, kw_only=True)
class OutputFlags:
    bootstrap: int | None = None
    "The number of bootstrap replicates."
    blocks: int | None = None
    "With --bootstrap, draw this many random blocks of people, such as 64. For large panels."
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


_SOURCE = Parameter(group=Group("Input", sort_key=-1))


def command(
    data: Annotated[str | None, _SOURCE] = None,
    /,
    *,
    moments: Annotated[str | None, _SOURCE] = None,
    omega: Annotated[str | None, _SOURCE] = None,
    split: Annotated[str | None, _SOURCE] = None,
    scratch: Annotated[str | None, _SOURCE] = None,
    model: ModelFlags,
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
    if [data, moments, matching.targets].count(None) != 2:
        raise JaxcovError(
            "Give either a panel file, such as example:wagepan, or --moments or --targets FILE."
        )
    if data is not None and omega is not None:
        raise JaxcovError("--omega goes with --moments. A panel supplies its own, so remove it.")
    if data is None and (split or columns != DataFlags()):
        raise JaxcovError(
            "Flags that name a panel's columns do not go with --moments. Remove them."
        )
    if matching.targets is not None and taken != MomentFlags():
        raise JaxcovError("Published targets are facts, so flags for moments do not apply.")
    own_options = sampler.options() | matching.options() | {"weights": estimator.weights}
    method = as_method(estimator.method, own_options)
    method = as_method(method, running_options(type(method), run))
    _require_output_applies(output, method, run, has_panel=data is not None, split=split)
    run.set_up_process()
    from jaxcov.api.fit import fit
    from jaxcov.api.result import EXTRAS, compare, fit_of
    from jaxcov.inference.hypotheses import restrictions_in

    for name in output.include:
        require_choice("extra", name, EXTRAS)
    chosen = model.load()
    keywords: dict[str, Any] = estimator.keywords() | {"seed": run.seed, "method": method}
    write = report_writer(output.out, (data, moments, omega, matching.targets), model.model, split)
    failures: list[Notice] = []

    def fit_panel(panel: "Panel") -> "Result":
        wants_covariances = method.takes_covariances or taken != MomentFlags()
        return fit(chosen, taken.of_panel(panel) if wants_covariances else panel, **keywords)

    if matching.targets is not None:
        opened = reading.targets(matching.targets)
        keywords["method"] = replace(method, targets=opened)  # type: ignore[call-arg]
        results = {"": fit(chosen, **keywords)}
    elif data is None:
        results = {"": fit(chosen, taken.of_file(str(moments), omega, reading), **keywords)}
    else:
        if split and "checkpoint" in given_options(method):
            raise JaxcovError("A checkpoint holds one fit. Fit each group with its own.")
        panel = load_panel(data, columns, reading, scratch=scratch, client=run.scheduler)
        results, failures = _by_group(panel, split, fit_panel)
    # A slip must not cost a bootstrap.
    for result, text in product(results.values(), output.test):
        restrictions_in(fit_of(result).findings, text)
    comparison = compare(results, output.compare) if output.compare and len(results) > 1 else None
    distances = {label: _distance_tests(r, output, run) for label, r in results.items()}
    if output.bootstrap is not None:
        if run.checkpoint and "checkpoint" in option_names(method):  # the fit has the folder itself
            run = replace(run, checkpoint=f"{run.checkpoint}/bootstrap")
        results = _bootstrap(results, output.bootstrap, output.blocks, run)
        comparison = comparison and compare(results, str(output.compare))
    tests = {
        label: [*map(r.wald_test, output.test), *distances[label]] for label, r in results.items()
    }
    for result in results.values() if "decomposition" in output.include else ():
        result.decomposition()  # so that the files get its bands too, however long they take
    try:
        write(results, tests)
    finally:  # a full disk must not cost the estimates
        _print(results, tests, split, output, comparison, failures)
    return 0 if all(r.converged for r in results.values()) and not failures else NOT_CONVERGED


def _require_output_applies(
    output: OutputFlags, method: Method, run: RunFlags, has_panel: bool, split: str | None
) -> None:
    """Refuse before the fit, which may be long, what its result could not give."""
    if output.bootstrap is not None:
        require_count("--bootstrap", output.bootstrap, 2)
    elif output.blocks is not None:
        raise JaxcovError("--blocks goes with --bootstrap. Add that, or remove it.")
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


def _by_group(
    panel: "Panel", split: str | None, fit: Callable[["Panel"], "Result"]
) -> tuple[dict[str, "Result"], list[Notice]]:
    """Also a warning for each group that was left out."""
    from jaxcov.api.panel import groups_of
    from jaxcov.people.groups import for_each, in_group

    if not split:
        return {"": fit(panel)}, []
    panels, unread = groups_of(panel, split)
    with warnings.catch_warnings(action="ignore", category=JaxcovWarning):
        results, unfitted = for_each(panels, fit)
    announce([*unread, *unfitted])
    for group, result in results.items():
        announce(replace(n, message=in_group(group, n.message)) for n in result.warnings)
    return results, [*unread, *unfitted]


def _distance_tests(result: "Result", output: OutputFlags, run: RunFlags) -> list:
    how: dict[str, Any] = {"seed": run.seed, "device": run.device, "client": run.scheduler}
    how["bootstrap"] = output.bootstrap or 999
    return [result.distance_test(text, **how) for text in output.distance_test]


def _bootstrap(
    results: dict[str, "Result"], replicates: int, blocks: int | None, run: RunFlags
) -> dict[str, "Result"]:
    resampled = {}
    for number, (label, result) in enumerate(results.items(), start=1):
        keywords = run.keywords()
        if run.checkpoint and len(results) > 1:
            keywords["checkpoint"] = f"{run.checkpoint}/group-{number}"
        resampled[label] = result.bootstrap(replicates, blocks=blocks, **keywords)
    return resampled


def _print(
    results: dict[str, "Result"],
    tests: dict[str, list],
    split: str | None,
    output: OutputFlags,
    comparison: Any,
    failures: list[Notice],
) -> None:
    from jaxcov.api.result import fit_of
    from jaxcov.people.groups import group_words
    from jaxcov.report.record import plain
    from jaxcov.report.summary import summarize

    influential = {}
    if output.influential is not None:
        influential = {label: r.influential(output.influential) for label, r in results.items()}
    if output.json:
        records = {
            label: r.to_dict(include=output.include) | {"tests": [*map(asdict, tests[label])]}
            for label, r in results.items()
        }
        for label, table in influential.items():
            records[label]["influential"] = plain(table.to_dict("records"))
        whole = {"split": split, "groups": records, "warnings": notice_records(failures)}
        print_json(
            whole | {"comparison": comparison and asdict(comparison)} if split else records[""]
        )
        return
    for label, result in results.items():
        if split:
            print(f"\n{group_words(label)}\n")
        print(summarize(fit_of(result).findings, warn=False), *tests[label], sep="\n")
        if label in influential:
            print(f"\n{influential[label].to_string(index=False)}")
    if output.compare:
        print(f"\n{comparison or 'Only one group was fitted, so there is no comparison.'}")
