"""The flags that choose an estimator and set its options.

Their help is that of `jaxcov.methods`. Only a flag whose form differs has words of its own.
"""

from dataclasses import dataclass, field
from typing import Annotated, Any

from cyclopts import Parameter

from jaxcov.cli.options import RunFlags, assignments, flags, help_of
from jaxcov.errors import JaxcovError
from jaxcov.methods import FitOptions, Gibbs, MinimumDistance, SimulatedMoments, option_names


def _flag_for(group: type, name: str) -> Any:
    """The flag of one of a method's own options. None leaves that at its default."""
    return field(default=None, metadata=help_of(group, name))


@dataclass(frozen=True, kw_only=True)
class SharedFlags(FitOptions):
    """Those of every estimator, in a fit and in a study."""

    se: str = field(default=str(FitOptions.se), metadata=help_of(FitOptions, "se"))
    admissible: Annotated[bool, Parameter(negative="--no-admissible")] = field(
        default=FitOptions.admissible, metadata=help_of(FitOptions, "admissible")
    )

    def __post_init__(self) -> None:
        """The function that is called checks them, and its message names the flag."""

    def shared_keywords(self) -> dict[str, Any]:
        keywords = {name: getattr(self, name) for name in option_names(FitOptions)}
        if self.se == "none":
            keywords["se"] = None
        return keywords


@flags("Estimator", 3)
@dataclass(frozen=True, kw_only=True)
class EstimatorFlags(SharedFlags):
    method: str | None = None
    """md (minimum distance), ml (likelihood), smm (simulated moments), or mh, nuts or gibbs. The
    default is md, but ml for abb."""
    weights: str | None = _flag_for(MinimumDistance, "weights")
    fix: list[str] = field(default_factory=list)
    "NAME=V holds a parameter. Repeatable."
    start: list[str] = field(default_factory=list)
    "NAME=V starts there, and only there. Repeatable."
    bound: list[str] = field(default_factory=list)
    "NAME=LO:HI; either end may be empty. Repeatable."

    def keywords(self) -> dict[str, Any]:
        """Those of `fit`, less the method and its own options."""
        return self.shared_keywords() | {
            "fix": assignments("--fix", self.fix, "V"),
            "start": assignments("--start", self.start, "V"),
            "bounds": self._bounds(),
        }

    def _bounds(self) -> dict[str, list[str | None]]:
        bounds = {}
        for name, text in assignments("--bound", self.bound, "LO:HI").items():
            if text.count(":") != 1:
                raise JaxcovError(f"--bound takes NAME=LO:HI, such as rho=0:1, not {text!r}.")
            bounds[name] = [end if end else None for end in text.split(":")]
        return bounds


@flags("Samplers (--method mh, nuts or gibbs; --seed applies too)", 4)
@dataclass(frozen=True, kw_only=True)
class SamplerFlags:
    chains: int | None = _flag_for(Gibbs, "chains")
    draws: int | None = _flag_for(Gibbs, "draws")
    warmup: int | None = _flag_for(Gibbs, "warmup")
    prior: list[str] = field(default_factory=list)
    "NAME=FAMILY(A,B), such as 'rho=normal(0.9,0.1)'. Repeatable."
    mixture: list[str] = field(default_factory=list)
    "For gibbs, K is short for --shocks 'mixture(K)'. Or shock=K or transitory=K. Repeatable."
    hierarchical: bool = field(default=False, metadata=help_of(Gibbs, "hierarchical"))

    def options(self) -> dict[str, Any]:
        priors = assignments("--prior", self.prior, "FAMILY(A,B)")
        return {
            "chains": self.chains,
            "draws": self.draws,
            "warmup": self.warmup,
            "priors": priors if priors else None,
            "mixture": self._mixture(),
            "hierarchical": self.hierarchical,
        }

    def _mixture(self) -> int | dict[str, int | str] | None:
        if not self.mixture:
            return None
        if len(self.mixture) == 1 and self.mixture[0].isdecimal():
            return int(self.mixture[0])
        sizes = assignments("--mixture", self.mixture, "K")
        return {name: int(k) if k.isdecimal() else k for name, k in sizes.items()}


@flags("Simulated moments (--method smm; --seed, --device, --scheduler and --checkpoint apply)", 4)
@dataclass(frozen=True, kw_only=True)
class MatchingFlags:
    targets: str | None = None
    "In place of a panel, a file with the columns fact, value and perhaps std_error."
    target: list[str] = field(default_factory=list)
    "To match: a fact such as 'var[t=1984]', one like 'mean(d(y)^3)', or covariances. Repeatable."
    shocks: list[str] = field(default_factory=list)
    """For smm and gibbs: mixture, t, arch, garch or hierarchical; or for one part, such as
    persistent=mixture. Repeatable."""
    simulated_people: int | None = _flag_for(SimulatedMoments, "simulated_people")
    periods: int | None = _flag_for(SimulatedMoments, "periods")

    def options(self) -> dict[str, Any]:
        if self.targets is not None and self.target:
            raise JaxcovError("--target names a panel's facts. Remove it, or --targets.")
        return {
            "targets": self.target if self.target else self.targets,
            "shocks": self._shocks(),
            "simulated_people": self.simulated_people,
            "periods": self.periods,
        }

    def _shocks(self) -> str | dict[str, str] | None:
        if not self.shocks:
            return None
        if len(self.shocks) == 1 and "=" not in self.shocks[0]:
            return self.shocks[0]
        return assignments("--shocks", self.shocks, "KIND")


def running_options(kind: type, run: RunFlags) -> dict[str, Any]:
    """Those flags for running replicates that this kind of method takes for the fit itself."""
    given = run.keywords()
    return {name: given[name] for name in option_names(kind) if name in given}
