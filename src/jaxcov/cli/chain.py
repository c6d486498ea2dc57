"""`jaxcov chain`."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcov.cli.options import DataFlags, ReadingFlags, assignments, flags, load_panel
from jaxcov.cli.output import print_json, records
from jaxcov.cli.simulate import TruthFlags
from jaxcov.errors import JaxcovError, notice_records, require_choice
from jaxcov.files import as_path, protect_inputs
from jaxcov.runtime.memory import set_budget

if TYPE_CHECKING:
    from jaxcov.report.macro.chain import MarkovChain


@flags("Published values, in place of a fit", -3)
@dataclass(frozen=True, kw_only=True)
class PublishedFlags:
    model: str | None = None
    "A preset (see jaxcov models) or a TOML file."
    option: list[str] = field(default_factory=list)
    "NAME=VALUE for a preset, such as ma=2. Repeatable."
    params: str | None = None
    "A JSON file of values by name."
    param: list[str] = field(default_factory=list)
    "NAME=V gives one value, or replaces the file's. Repeatable."
    unit: str = "year"
    "The period that the values are for: year, quarter or month."

    def chain(self, keywords: dict[str, Any]) -> "MarkovChain":
        from jaxcov.api.chains import markov_chain

        if (keywords.pop("period"), keywords.pop("cohort")) != (None, None):
            raise JaxcovError("--at-period and --at-cohort go with a saved fit. Remove them.")
        given = TruthFlags(
            model=self.model, option=self.option, params=self.params, param=self.param
        )
        model, params = given.load()
        return markov_chain(model, params, unit=self.unit, **keywords)  # type: ignore[arg-type]


@flags("Chain", -2)
@dataclass(frozen=True, kw_only=True)
class ChainFlags:
    states: list[str] = field(default_factory=list)
    "For each autoregression and walk; 7 by default. Or PART=N, such as alpha=5. Repeatable."
    method: str = "rouwenhorst"
    "rouwenhorst, tauchen, or entropy, which keeps a fit's skewness and kurtosis."
    ages: int | None = None
    "How many of its periods, from entry. For a fit, the default is as many as the data reached."
    stationary: bool = False
    "One grid and one matrix, at the long-run variance."
    width: float = 3.0
    "The reach of Tauchen's grid, in standard deviations."
    step: int = 1
    "How many of the fit's periods make one of the chain's, such as 2 or 5 years."
    observed: str = "mean"
    "With --step, a period's log earnings are the mean of its years' logs, or the last."
    mean_one: bool = False
    "Shift the grid so that the mean of its levels is 1 at each age."
    at_period: str | None = None
    "Use this period's loadings and variances. The default is their average."
    at_cohort: str | None = None
    "The same for a cohort."

    def keywords(self) -> dict[str, Any]:
        """Translate the flags to keywords of `Result.markov_chain`."""
        names = ("method", "ages", "stationary", "width", "step", "observed", "mean_one")
        chosen = {name: getattr(self, name) for name in names}
        chosen |= {"period": self.at_period, "cohort": self.at_cohort}
        if len(self.states) == 1 and "=" not in self.states[0]:
            chosen["states"] = _count(self.states[0])
        elif self.states:
            given = assignments("--states", self.states, "N")
            chosen["states"] = {part: _count(text) for part, text in given.items()}
        return chosen


def _count(text: str) -> int | str:
    """Read a number of states. Other text is passed on, for `ChainOptions` to refuse."""
    return int(text) if text.isdecimal() else text


@flags("Simulation, and the check against data", -1)
@dataclass(frozen=True, kw_only=True)
class DrawFlags:
    simulate: str | None = None
    "A file for people's paths: .csv, .tsv, .parquet or .dta. If stationary, over --ages periods."
    people: int | None = None
    "With --simulate, how many."
    check: str | None = None
    "The panel whose facts to set beside the chain's. The data flags name its columns."
    lag: list[int] | None = None
    "With --check, the panel's periods in a change. Repeatable."
    by: str | None = None
    "With --check: time, experience, cohort or rank. The default pools them all."
    replicates: int | None = None
    "With --check, how many copies of the panel to draw. The default is at most 50."
    seed: int = 0
    "Decides the draws."


def command(
    result: str | None = None,
    /,
    *,
    out: str | None = None,
    part: str | None = None,
    json: bool = False,
    memory: float | None = None,
    scratch: str | None = None,
    published: PublishedFlags = PublishedFlags(),
    form: ChainFlags = ChainFlags(),
    draws: DrawFlags = DrawFlags(),
    columns: DataFlags = DataFlags(),
    reading: ReadingFlags = ReadingFlags(),
) -> None:
    """Turn a saved fit, or published values, into a finite Markov chain, for a macro model.

    Args:
        result: The folder of fit --out, or a saved result.
        out: The file to write: .csv, .json, .npz or .mat.
        part: Write and simulate only this part, such as persistent.
        json: Print one JSON object.
        memory: The memory budget in GB. The default is half of the machine's.
        scratch: Where a panel too large for memory keeps its private temporary files.
    """
    if result is None and published.model is None:
        raise JaxcovError("Give a saved fit, or --model with its values in --params or --param.")
    if result is not None and published != PublishedFlags():
        raise JaxcovError(
            "A saved fit has its own model and values, so --model, --option, --params, --param and "
            "--unit do not go with it. Remove one or the other."
        )
    if (draws.simulate is None) != (draws.people is None):
        raise JaxcovError("--simulate and --people go together. Give both, or neither.")
    shapes_the_check = (draws.lag, draws.by, draws.replicates) != (None, None, None)
    # The chain itself takes --accept, so that flag alone describes no file.
    describes_a_file = columns != DataFlags() or replace(reading, accept=[]) != ReadingFlags()
    if draws.check is None and (shapes_the_check or describes_a_file):
        raise JaxcovError(
            "--lag, --by, --replicates and flags that describe a data file go with --check. For "
            "one cohort's chain, use --at-cohort."
        )
    if out is not None and out == draws.simulate:
        raise JaxcovError("--out and --simulate name the same file. Give each its own.")
    if memory is not None:
        set_budget(memory)
    from jaxcov.api.loading import load_result
    from jaxcov.people.origin import input_parts
    from jaxcov.report.macro.chain import largest_gap, notices_of, text_of
    from jaxcov.tables.writing import check_output, write_table

    if result is not None and as_path(result).is_dir():
        result = str(Path(result, "result.json"))
    inputs = [Path(name) for name in (result, published.model, published.params) if name]
    if draws.check:
        inputs.extend(input_parts(draws.check))
    if out is not None:
        protect_inputs(out, inputs)
    if draws.simulate is not None:
        check_output(draws.simulate, inputs)
    keywords = form.keywords()
    # A stationary chain has no ages, so there --ages is the length of the simulated paths.
    length = keywords.pop("ages") if form.stationary and draws.simulate else None
    keywords["accept"] = reading.accept
    if result is None:
        chain = published.chain(keywords)
    else:
        chain = load_result(result).markov_chain(**keywords)
    chosen = chain
    if part is not None:
        require_choice("part", part, chain.parts)
        chosen = chain.parts[part]
    paths = None
    if draws.people is not None:
        paths = chosen.simulate(draws.people, ages=length, seed=draws.seed)
    if out is not None:
        chosen.save(out)
    if paths is not None and draws.simulate is not None:
        write_table(paths, draws.simulate)
    facts = None
    if draws.check is not None:
        panel = load_panel(draws.check, columns, reading, scratch=scratch)
        facts = panel.check_chain(
            chain, draws.lag, by=draws.by, replicates=draws.replicates, seed=draws.seed
        )
    if not json:
        print(text_of(chain, warn=False))
        if facts is not None:
            print("", facts.to_string(index=False), sep="\n")
        return
    notices = notices_of(chain)
    print_json(
        {
            "states": {name: len(each.initial) for name, each in chain.parts.items()},
            "largest_gap": largest_gap(chain),
            "covariances": records(chain.check()),
            "facts": None if facts is None else records(facts),
            "warnings": notice_records(n for n in notices if n.warning),
            "notes": notice_records(n for n in notices if not n.warning),
        }
    )
