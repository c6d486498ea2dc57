"""`jaxcov simulate`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from jaxcov.cli.options import DataFlags, ModelFlags, ReadingFlags, assignments, flags, load_panel
from jaxcov.cli.output import print_json
from jaxcov.errors import JaxcovError, notice_records

if TYPE_CHECKING:
    from jaxcov.api.result import Result
    from jaxcov.models.model import Model


@flags("True model", 0)
@dataclass(frozen=True, kw_only=True)
class TruthFlags:
    model: str | None = None
    "A preset (see jaxcov models) or a TOML file. A saved result in --params needs none."
    option: list[str] = field(default_factory=list)
    "NAME=VALUE for a preset, such as ma=2. Repeatable."
    params: str | None = None
    "A JSON file of values by name, the output of fit --json, or a saved result."
    param: list[str] = field(default_factory=list)
    "NAME=V gives one value, or replaces the file's. A study takes a list, V1,V2. Repeatable."

    def load(self) -> tuple["Model | Result", dict[str, Any]]:
        """Read the true model and its values."""
        from jaxcov.api.study_file import read_truth

        model = None
        if self.model is not None:
            model = ModelFlags(model=self.model, option=self.option).load()
        truth, values = read_truth(model, self.params)
        for name, text in assignments("--param", self.param, "V").items():
            values[name] = text.split(",") if "," in text else text
        return truth, values


@flags("Simulated panel", 1)
@dataclass(frozen=True, kw_only=True)
class PanelFlags:
    periods: list[int] | None = None
    "The length of the panel. Repeatable in a study."
    first: str | None = None
    "The first period, such as 1980, 1975Q1 or 1990M1. The default is 1."
    entry_every: int | None = None
    "A new cohort enters this often. By default, everyone enters at the start."
    entry: list[str] = field(default_factory=list)
    "An entry period, which may precede the panel. Repeatable."
    attrition: float = 0.0
    "The probability each period of leaving for good."
    like: str | None = None
    "A panel file whose dates, gaps and cohorts to copy. The data flags name its columns."
    annual: str | None = None
    "mean (of log earnings) or total (the log of mean earnings), over whole years."
    shocks: list[str] = field(default_factory=list)
    """normal, t(5), lognormal, exponential, uniform, 'mixture(0.9,0,1; 0.1,-2,3)', arch(0.3) or
    garch(0.2,0.7). A study compares several. Or repeat it by component, as in transitory=t(5)."""
    observe: list[str] = field(default_factory=list)
    """What is seen: attrition(0.05,-2), nonresponse(0.1,-1), drop_below(-1), top_code(0.8) or
    misreport(0.1,0.2), with & between several, or none. A study compares repeats of it."""

    def keywords(self, columns: DataFlags, reading: ReadingFlags) -> dict[str, Any]:
        """Turn the flags into the keywords that `simulate` and `montecarlo` share."""
        if self.like is None and (columns != DataFlags() or reading != ReadingFlags()):
            raise JaxcovError("Flags that describe a data file go with --like. Remove them.")
        return {
            "periods": _one_or_several(self.periods),
            "first": self.first,
            "entry_every": self.entry_every,
            "attrition": self.attrition,
            "annual": self.annual,
            "shocks": self._shock_choice(),
            "observe": _one_or_several(self.observe),
            "entries": self.entry if self.entry else None,
            "like": None if self.like is None else load_panel(self.like, columns, reading),
        }

    def _shock_choice(self) -> str | list[str] | dict[str, str]:
        if not self.shocks:
            return "normal"
        if not any("=" in each for each in self.shocks):
            return _one_or_several(self.shocks)
        return assignments("--shocks", self.shocks, "SHOCKS")


def _one_or_several(values: list[Any] | None) -> Any:
    """Give a repeatable flag's only value, its list of them, or None."""
    if not values:
        return None
    return values[0] if len(values) == 1 else values


def command(
    *,
    out: str,
    people: int | None = None,
    seed: int = 0,
    replicate: int = 0,
    memory: float | None = None,
    json: bool = False,
    truth: TruthFlags = TruthFlags(),
    panel: PanelFlags = PanelFlags(),
    columns: DataFlags = DataFlags(),
    reading: ReadingFlags = ReadingFlags(),
) -> None:
    """Simulate a panel, and write its columns id, time, experience and y, or each variable.

    Args:
        out: The file to write: .csv, .tsv, .csv.gz, .parquet or .dta.
        people: In all, split evenly over the entry cohorts.
        seed: Decides who leaves when and, with --replicate, the shocks.
        replicate: Gives the panel of that replicate of montecarlo with the same seed.
        memory: The memory budget in GB. The default is half of the machine's.
        json: Print one JSON object.
    """
    from jaxcov.runtime.process import configure
    from jaxcov.tables.writing import check_output, write_table

    check_output(out, [truth.model, truth.params, panel.like])
    configure(memory=memory)
    from jaxcov.api.simulation import Layout, simulated_people
    from jaxcov.people.origin import long_frame
    from jaxcov.report.panel_outline import describe

    options = panel.keywords(columns, reading)
    for name in ("periods", "shocks", "observe"):
        if isinstance(options[name], list):
            raise JaxcovError(f"One panel takes one --{name}. Use montecarlo to compare several.")
    shocks = options.pop("shocks")
    observe = options.pop("observe")
    model, params = truth.load()
    layout = Layout(**options)
    drawn = simulated_people(model, params, layout, people, shocks, seed, replicate, observe)
    outline = drawn.outline
    write_table(drawn.map(long_frame, "Simulating"), out)
    if json:
        sizes = {"n_people": outline.n_people, "n_observations": outline.n_observations}
        print_json(sizes | {"notes": notice_records(outline.notices)})
    else:
        print(f"Wrote {out}: {describe(outline)}")
