"""Groups of flags that several commands share."""

from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Group, Parameter

from jaxcov.errors import JaxcovError
from jaxcov.keywords import grouped
from jaxcov.tables.reading.options import (
    DoubtOptions,
    FamilyOptions,
    FileOptions,
    PanelOptions,
    PeriodOptions,
    ReadOptions,
    RoleOptions,
    ScratchOptions,
    TableOptions,
)

if TYPE_CHECKING:
    from jaxcov.api.moments import Moments
    from jaxcov.api.panel import Panel
    from jaxcov.models.model import Model


def flags(title: str, order: int) -> Parameter:
    """Make a dataclass's fields the flags under one heading of the help."""
    return Parameter(name="*", group=Group(title, sort_key=order))


def help_of(group: type, name: str, advice: str = "") -> dict[str, str]:
    """The help of an option of `group`, with any `advice` that only its flag needs."""
    [declared] = [each for each in fields(group) if each.name == name]
    return {"help": f"{declared.metadata['help']} {advice}".strip()}


# The options of reading data are inherited. Only those whose flag has another form stand here.


@flags("Data", 1)
@dataclass(frozen=True, kw_only=True)
class DataFlags(PanelOptions, FamilyOptions, RoleOptions, TableOptions):
    y: list[str] | None = field(
        default=None, metadata=help_of(TableOptions, "y", "Repeat it for several.")
    )
    experience: list[str] | None = field(
        default=None, metadata=help_of(RoleOptions, "experience", "Repeat it in the order of --y.")
    )
    controls: list[str] | None = field(
        default=None, metadata=help_of(PanelOptions, "controls", "Repeat it in the order of --y.")
    )
    ceiling: list[str] | None = field(default=None, metadata=help_of(RoleOptions, "ceiling"))
    missing: list[str] = field(
        default_factory=list,
        metadata=help_of(TableOptions, "missing", "Write --missing=-9. Repeatable."),
    )
    where: Annotated[str | None, Parameter(name="--if")] = field(
        default=None, metadata=help_of(PanelOptions, "where")
    )


@flags("Reading files (found from the file unless given)", 6)
@dataclass(frozen=True, kw_only=True)
class ReadingFlags(DoubtOptions, PeriodOptions, FileOptions):
    columns: str | None = field(default=None, metadata=help_of(FileOptions, "columns"))
    accept: list[str] = field(
        default_factory=list, metadata=help_of(DoubtOptions, "accept", "Repeatable.")
    )

    def targets(self, path: str) -> Any:
        """Open a file of targets for simulated moments."""
        from jaxcov.facts.target_files import open_targets

        return open_targets(path, grouped(ReadOptions, asdict(self)))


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
        """The moments of a panel that these flags ask for."""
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
        """The moments in a file, less those that these flags leave out."""
        from jaxcov.api.moments import read_moments

        if self.raw_products or self.span is not None:
            flag = "--raw-products" if self.raw_products else "--span"
            raise JaxcovError(f"{flag} applies to a panel, not to a moments file. Remove it.")
        differences = True if self.differences else None  # without the flag, the file may say
        read = read_moments(
            path, by=self.by, differences=differences, omega=omega, **asdict(reading)
        )
        chosen = read.select(min_lag=self.min_lag, max_lag=self.max_lag, min_count=self.min_count)
        return self._finish(chosen)

    def _finish(self, moments: "Moments") -> "Moments":
        if self.suppress_below is not None:
            moments = moments.suppress(self.suppress_below)
        return moments.time_aggregated(self.means_of) if self.means_of else moments


@flags("Model", 0)
@dataclass(frozen=True, kw_only=True)
class ModelFlags:
    model: str = ""
    "A preset (see jaxcov models) or a TOML file. It is required."
    option: list[str] = field(default_factory=list)
    "NAME=VALUE for a preset, such as ma=2 or contractions=1980,1982. Repeatable."

    def load(self) -> "Model":
        from jaxcov.models.specification import find_model

        given = assignments("--option", self.option, "VALUE")
        options = {name.replace("-", "_"): _literal(text) for name, text in given.items()}
        return find_model(self.model, options)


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
        """Set the memory budget and the default device for the rest of the command."""
        import jax

        from jaxcov.runtime.devices import find_devices
        from jaxcov.runtime.process import configure

        configure(memory=self.memory)
        if self.device is not None:
            jax.config.update("jax_default_device", find_devices(self.device)[0])

    def keywords(self) -> dict[str, Any]:
        """The flags as the keywords of a function that runs replicates."""
        names = ("seed", "device", "checkpoint", "chunk_size")
        return {name: getattr(self, name) for name in names} | {"client": self.scheduler}


@flags("Large panels", 5)
@dataclass(frozen=True, kw_only=True)
class MemoryFlags:
    memory: float | None = None
    "The memory budget in GB. The default is half of the machine's."
    scratch: str | None = field(default=None, metadata=help_of(ScratchOptions, "scratch"))

    def set_budget(self) -> None:
        from jaxcov.runtime.memory import set_budget

        if self.memory is not None:
            set_budget(self.memory)


@flags("Large panels", 5)
@dataclass(frozen=True, kw_only=True)
class RegisterFlags(MemoryFlags):
    scheduler: str | None = None
    "The address of a Dask scheduler, whose workers read the parts."

    def load(self, path: str, data: DataFlags, reading: ReadingFlags) -> "Panel":
        self.set_budget()
        return load_panel(path, data, reading, scratch=self.scratch, client=self.scheduler)


def load_panel(path: str, data: DataFlags, reading: ReadingFlags, **where: str | None) -> "Panel":
    """Read the panel that these flags describe. `where` may give its `scratch` and `client`."""
    from jaxcov.api.panel import read_panel

    return read_panel(path, **asdict(data), **asdict(reading), **where)


def assignments(flag: str, items: list[str], form: str) -> dict[str, str]:
    """Parse `NAME=VALUE` items. A name may itself hold `=`, as `var_initial[cohort=1950]` does."""
    found: dict[str, str] = {}
    for item in items:
        name, _, value = (part.strip() for part in item.rpartition("="))
        if not name or not value:
            raise JaxcovError(f"{flag} takes NAME={form}, not {item!r}.")
        if found.setdefault(name, value) != value:
            raise JaxcovError(f"{flag} gives {name} two values that contradict. Keep one.")
    return found


def _literal(text: str) -> Any:
    """A preset's option as a list, a whole number or a truth value, or else as the text."""
    if "," in text:
        return [_literal(item.strip()) for item in text.split(",") if item.strip()]
    if text.isdecimal():
        return int(text)
    return {"true": True, "false": False}.get(text.lower(), text)
