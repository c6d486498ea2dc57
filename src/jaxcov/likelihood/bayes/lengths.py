"""How many chains run, and for how long."""

from __future__ import annotations

from dataclasses import dataclass

from jaxcov.methods import SHORTEST_WARMUP, Sampling

_CHAINS = 4


@dataclass(frozen=True)
class Lengths:
    chains: int
    draws: int
    warmup: int

    @classmethod
    def of(cls, method: Sampling, usual_draws: int) -> Lengths:
        chains = _CHAINS if method.chains is None else method.chains
        draws = usual_draws if method.draws is None else method.draws
        warmup = max(draws // 2, SHORTEST_WARMUP) if method.warmup is None else method.warmup
        return cls(int(chains), int(draws), int(warmup))
