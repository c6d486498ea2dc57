"""Groups of flags that several commands share."""

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Group, Parameter

from jaxcov.errors import JaxcovError

if TYPE_CHECKING:
    from jaxcov.api.moments import Moments
    from jaxcov.api.panel import Panel
    from jaxcov.models.model import Model


def flags(title: str, order: int) -> Parameter:
    """Makes a dataclass's fields the flags under one heading of the help."""
    return Parameter(name="*", group=Group(title, sort_key=order))


@flags("Data", 1)
@dataclass(frozen=True, kw_only=True)
class DataFlags:
    id: str | None = None
    "The column that identifies people."
    time: str | None = None
    "The column of periods: 1984, 1984Q1, 1984M3 or dates."
    y: list[str] | None = None
    "The column of log earnings; with --wide, the stub of those columns. Repeat it for several."
    already_differenced: bool = False
    "The values are changes, each dated by its later period."
    wide: bool = False
    "Each period has its own column, as in y1984."
    experience: str | None = None
    "The column of time since labour-market entry; with --entry-age, of age."
    entry_age: float | None = None
    "The age at which experience is 0."
    cohort: str | None = None
    "A column of labels that are constant within a person."
    cluster: str | None = None
    "A column, such as the household, within which people may be dependent."
    person_weight: str | None = None
    "A column of sampling weights that are constant within a person."
    period_weight: str | None = None
    "A column of weights that vary. A moment takes that of its later date."
    cluster_rule: str | None = None
    "If clusters change: first (each person's), or linked (all who ever share one in a wave)."
    where: Annotated[str | None, Parameter(name="--if")] = None
    "Use only the rows where this holds, such as 'age <= 55 and educ >= 12'."
    controls: str | None = None
    "The first-stage regression, such as 'C(year) + educ'."
    missing: list[str] = field(default_factory=list)
    "A code that means missing: --missing=-9 for earnings, educ=99 for another column. Repeatable."
    experience_unit: str | None = None
    "years or periods, where the data leaves that open."


@flags("Reading files (found from the file unless given)", 6)
@dataclass(frozen=True, kw_only=True)
class ReadingFlags:
    delimiter: str | None = None
    "One character, or tab or space."
    decimal: str | None = None
    "The decimal mark: . or ,"
    encoding: str | None = None
    "Such as utf-8 or cp1252."
    header_row: int | None = None
    "The row of the column names, counted from 1."
    sheet: str | None = None
    "The sheet of a workbook."
    frequency: str | None = None
    "year, quarter or month."
    date_order: str | None = None
    "dmy or mdy."
    columns: str | None = None
    "Names for a file with no header, such as id,year,y."
    accept: list[str] = field(default_factory=list)
    "Go on with data that was refused for looking wrong, by the refusal's code. Repeatable."

    def targets(self, path: str) -> Any:
        from jaxcov.data.reading.options import ReadOptions
        from jaxcov.facts.target_files import open_targets

        settings = {name: value for name, value in asdict(self).items() if name != "accept"}
        return open_targets(path, ReadOptions(**settings))


@flags("Moments", 2)
@dataclass(frozen=True, kw_only=True)
class MomentFlags:
    by: str | None = None
    "time (the default), experience or entry."
    differences: bool = False
    "Use changes between consecutive waves."
    span: int | None = None
    "With --differences, use changes over this many periods."
    raw_products: bool = False
    "Use mean products, without centring."
    min_count: int | None = None
    "Leave out moments on fewer people. The default is 2."
    min_lag: int = 0
    "Leave out shorter lags."
    max_lag: int | None = None
    "Leave out longer lags."
    suppress_below: int | None = None
    "Leave out observations until no difference between sums rests on fewer people than this."
    means_of: str | None = None
    "quarter or month: each observation is a mean over those, and the model runs in them."

    def of_panel(self, panel: "Panel") -> "Moments":
        moments = panel.moments(
            by=self.by or "time",
            differences=self.differences,
            raw_products=self.raw_products,
            min_count=2 if self.min_count is None else self.min_count,
            min_lag=self.min_lag,
            max_lag=self.max_lag,
            span=self.span,
        )
        return self._finish(moments)

    def of_file(self, path: str, omega: str | None, reading: ReadingFlags) -> "Moments":
        from jaxcov.api.moments import read_moments

        if self.raw_products or self.span is not None:
            flag = "--raw-products" if self.raw_products else "--span"
            raise JaxcovError(f"{flag} applies to a panel, not to a moments file. Remove it.")
        moments = read_moments(
            path, by=self.by, differences=self.differences or None, omega=omega, **asdict(reading)
        )
        return self._finish(
            moments.select(min_lag=self.min_lag, max_lag=self.max_lag, min_count=self.min_count)
        )

    def _finish(self, moments: "Moments") -> "Moments":
        if self.suppress_below is not None:
            moments = moments.suppress(self.suppress_below)
        return moments.time_aggregated(self.means_of) if self.means_of else moments


@flags("Model", 0)
@dataclass(frozen=True, kw_only=True)
class ModelFlags:
    model: str
    "A preset (see jaxcov models) or a TOML file."
    option: list[str] = field(default_factory=list)
    "NAME=VALUE for a preset, such as ma=2 or contractions=1980,1982. Repeatable."

    def load(self) -> "Model":
        from jaxcov.models.specification import find_model

        options = assignments("--option", self.option, "VALUE")
        return find_model(
            self.model, {k.replace("-", "_"): _literal(v) for k, v in options.items()}
        )


@flags("Running replicates", 5)
@dataclass(frozen=True, kw_only=True)
class RunFlags:
    seed: int = 0
    "With its number, this alone decides a replicate."
    device: str | None = None
    "cpu or gpu. The default is every GPU that JAX sees, or else every core."
    scheduler: str | None = None
    "The address of a Dask scheduler."
    checkpoint: str | None = None
    "A folder from which an interrupted run resumes."
    chunk_size: int | None = None
    "How many replicates one task holds."
    memory: float | None = None
    "The memory budget in GB. The default is half of the machine's."

    def set_up_process(self) -> None:
        import jax

        from jaxcov.runtime.devices import find_devices
        from jaxcov.runtime.process import configure

        configure(memory=self.memory)
        if self.device is not None:
            jax.config.update("jax_default_device", find_devices(self.device)[0])

    def keywords(self) -> dict[str, Any]:
        names = ("seed", "device", "checkpoint", "chunk_size")
        return {name: getattr(self, name) for name in names} | {"client": self.scheduler}


@flags("Large panels", 5)
@dataclass(frozen=True, kw_only=True)
class RegisterFlags:
    memory: float | None = None
    "The memory budget in GB. The default is half of the machine's."
    scratch: str | None = None
    "Where a panel too large for memory keeps its private temporary files."
    scheduler: str | None = None
    "The address of a Dask scheduler, whose workers read the parts."

    def load(self, path: str, data: DataFlags, reading: ReadingFlags) -> "Panel":
        from jaxcov.runtime.memory import set_budget

        if self.memory is not None:
            set_budget(self.memory)
        return load_panel(path, data, reading, scratch=self.scratch, client=self.scheduler)


def load_panel(path: str, data: DataFlags, reading: ReadingFlags, **where: str | None) -> "Panel":
    from jaxcov.api.panel import read_panel

    return read_panel(path, **asdict(data), **asdict(reading), **where)  # type: ignore[arg-type]


def assignments(flag: str, items: list[str], form: str) -> dict[str, str]:
    """`NAME=VALUE` items. A name may itself hold `=`, as `var_initial[cohort=1950]` does."""
    found: dict[str, str] = {}
    for item in items:
        name, _, value = (part.strip() for part in item.rpartition("="))
        if not name or not value:
            raise JaxcovError(f"{flag} takes NAME={form}, not {item!r}.")
        if found.setdefault(name, value) != value:
            raise JaxcovError(f"{flag} gives {name} two values that contradict. Keep one.")
    return found


def _literal(text: str) -> Any:
    if "," in text:
        return [_literal(item.strip()) for item in text.split(",") if item.strip()]
    return int(text) if text.isdecimal() else {"true": True, "false": False}.get(text.lower(), text)
