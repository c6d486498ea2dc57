"""The flags of the posterior samplers, and of simulated moments."""

from dataclasses import dataclass, field
from typing import Any

from jaxcov.cli.options import RunFlags, assignments, flags
from jaxcov.errors import JaxcovError


@flags("Samplers (--method mh, nuts or gibbs; --seed applies too)", 4)
@dataclass(frozen=True, kw_only=True)
class SamplerFlags:
    chains: int | None = None
    "The default is 4."
    draws: int | None = None
    "Kept from each chain. The default is 1000, or 5000 for mh, mixtures and --hierarchical."
    warmup: int | None = None
    "Iterations that tune each chain and are then dropped. The default is half of --draws."
    prior: list[str] = field(default_factory=list)
    "NAME=FAMILY(A,B), such as 'rho=normal(0.9,0.1)'. Repeatable."
    mixture: list[str] = field(default_factory=list)
    "For gibbs, the normals in each shock: K, or shock=K or transitory=K for one. Repeatable."
    hierarchical: bool = False
    "For gibbs, give each person their own variance of each shock."

    def keywords(self, seed: int) -> dict[str, Any]:
        return {
            "seed": seed,
            "chains": self.chains,
            "draws": self.draws,
            "warmup": self.warmup,
            "priors": assignments("--prior", self.prior, "FAMILY(A,B)") or None,
            "mixture": self._mixture(),
            "hierarchical": self.hierarchical,
        }

    def _mixture(self) -> Any:
        if len(self.mixture) == 1 and self.mixture[0].isdecimal():
            return int(self.mixture[0])
        sizes = assignments("--mixture", self.mixture, "K")
        return {name: int(k) if k.isdecimal() else k for name, k in sizes.items()} or None


@flags("Simulated moments (--method smm; --seed, --device, --scheduler and --checkpoint apply)", 4)
@dataclass(frozen=True, kw_only=True)
class MatchingFlags:
    targets: str | None = None
    "In place of a panel, a file with the columns fact, value and perhaps std_error."
    target: list[str] = field(default_factory=list)
    "One of the panel's facts to match, such as 'kurt_change[1]'. Repeatable."
    shocks: list[str] = field(default_factory=list)
    "mixture, t, arch or garch; or for one part, such as persistent=mixture. Repeatable."
    simulated_people: int | None = None
    "The default is ten times the panel's, or 250,000."
    periods: int | None = None
    "With --targets, the years from entry in which pooled facts were measured."

    def keywords(self, method: str, run: RunFlags) -> dict[str, Any]:
        if self.targets is not None and self.target:
            raise JaxcovError("--target names a panel's facts. Remove it, or --targets.")
        shocks: Any = self.shocks[0] if self.shocks else None
        if len(self.shocks) > 1 or "=" in (shocks or ""):
            shocks = assignments("--shocks", self.shocks, "KIND")
        own = {"targets": self.targets or self.target or None, "shocks": shocks}
        own |= {"simulated_people": self.simulated_people, "periods": self.periods}
        running = {"device": run.device, "client": run.scheduler, "checkpoint": run.checkpoint}
        return own | (running if method == "smm" else {})


def refuse_beside_likelihood(method: str, bootstrap: int | None, run: RunFlags) -> None:
    """Before the fit, which may be long."""
    given: dict[str, Any] = {"bootstrap": bootstrap}
    if method != "smm":
        given |= {"scheduler": run.scheduler, "checkpoint": run.checkpoint}
    for name in (name for name, value in given.items() if value is not None and method != "md"):
        raise JaxcovError(f"--{name} goes with --method md, not {method}. Remove one of the two.")
