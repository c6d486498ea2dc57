"""Where a study's replicates get their moments, as pure JAX functions."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxcov.distance.prediction import Target

# What one replicate draws: a panel's earnings, or only its moments.
Sample = Float[Array, "..."]


class Headcount(NamedTuple):
    """The people in one sample, where those are not the same in all."""

    by_moment: Float[Array, " moments"]
    total: Float[Array, ""]
    centred: bool  # whether the moments are products about their means


class SampleSource(eqx.Module):
    """Draws the samples of a chunk of replicates."""

    @abc.abstractmethod
    def draw(
        self,
        seed: Int[Array, ""],
        numbers: Int[Array, " chunk"],
        count: Int[Array, ""],
        at_once: int,
    ) -> list[Float[Array, "chunk ..."]]:
        """Return a stack of samples for each true model. Only the first `count` are drawn."""


class Measure(eqx.Module):
    """Takes the moments of one sample, with one kind of weights."""

    @abc.abstractmethod
    def take(self, sample: Sample) -> tuple[Target, PyTree]:
        """Return the weighted moments, and any sums that `variance` would work out again."""

    @abc.abstractmethod
    def variance(self, sample: Sample, sums: PyTree, formed: bool) -> Any:
        """Return the moments' `SamplingVariance`, or as much of one as this kind of sample has.

        It is a `FormedOmega` if that is asked for, or costs nothing.
        """

    def headcount(self, sample: Sample, sums: PyTree) -> Headcount | None:
        """Count this sample's people, unless every sample has those of the design."""
        return None
