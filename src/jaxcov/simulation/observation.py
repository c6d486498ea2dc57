"""What is seen of simulated people: selective attrition, non-response, top-coding, misreporting.

A rule is a function `(key, y, h)` of one person's history, which returns what is seen of it, with
NaN for the rest. The built-in ones act on the first variable.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Key

from jaxcov.errors import JaxcovError, option
from jaxcov.models.user_code import UserFunction
from jaxcov.people.places import PLACES
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.batch import replicate_key
from jaxcov.runtime.precision import in_float64
from jaxcov.simulation.design import Design
from jaxcov.simulation.shocks import read_call

# Built-in rules as text, or a user's function.
Observe = str | Callable[[Array, Array, Array], Array]
EVERYTHING = "none"  # the text for no rule

_FORMS = (
    "attrition(P, LAST, NOW), nonresponse(P, NOW), drop_below(C), top_code(C) or "
    "misreport(SD, REVERSION), with & between several"
)
# It chooses the rules' random numbers, and is beyond the label of any shock.
_LABEL = 2**31

_History = Float[Array, "periods variables"]
_Number = Float[AnyArray, ""]


class Rule(eqx.Module):
    """One step from a person's history to what is seen of it."""

    hides: ClassVar[bool] = True  # it may turn values into NaN

    @abc.abstractmethod
    def __call__(self, key: Key[Array, ""], y: _History, h: Int[Array, " periods"]) -> _History: ...


@final
class Attrition(Rule):
    """After each observed period a person may leave for good, with the probability

    `logistic(log_odds + on_last y[t-1] + on_now y[t])` of being gone from `t` on.
    """

    log_odds: _Number
    on_last: _Number
    on_now: _Number

    def __call__(self, key: Key[Array, ""], y: _History, h: Int[Array, " periods"]) -> _History:
        last = y[:-1, 0]
        # Where this period has no earnings, the last ones stand in.
        now = jnp.where(jnp.isnan(y[1:, 0]), last, y[1:, 0])
        probability = jax.nn.sigmoid(self.log_odds + self.on_last * last + self.on_now * now)
        leaves = jax.random.uniform(key, last.shape) < probability  # never, after a NaN
        periods = jnp.arange(len(h))
        is_gone = periods > jnp.min(periods[:-1], where=leaves, initial=len(h))
        return jnp.where(is_gone[:, None], jnp.nan, y)


@final
class Nonresponse(Rule):
    """Each period is missing with the probability `logistic(log_odds + on_now y[t])`."""

    log_odds: _Number
    on_now: _Number

    def __call__(self, key: Key[Array, ""], y: _History, h: Int[Array, " periods"]) -> _History:
        probability = jax.nn.sigmoid(self.log_odds + self.on_now * y[:, 0])
        is_missing = jax.random.uniform(key, h.shape) < probability
        return jnp.where(is_missing[:, None], jnp.nan, y)


@final
class DropBelow(Rule):
    """Periods with earnings under a threshold are missing."""

    threshold: _Number

    def __call__(self, key: Key[Array, ""], y: _History, h: Int[Array, " periods"]) -> _History:
        return jnp.where(y[:, :1] < self.threshold, jnp.nan, y)


@final
class TopCode(Rule):
    """Earnings above a ceiling are recorded as the ceiling."""

    ceiling: _Number
    hides: ClassVar[bool] = False

    def __call__(self, key: Key[Array, ""], y: _History, h: Int[Array, " periods"]) -> _History:
        return y.at[:, 0].set(jnp.minimum(y[:, 0], self.ceiling))


@final
class Misreport(Rule):
    """People report `(1 - reversion) y + sd e`, where `e` is normal white noise."""

    sd: _Number
    reversion: _Number
    hides: ClassVar[bool] = False

    def __call__(self, key: Key[Array, ""], y: _History, h: Int[Array, " periods"]) -> _History:
        error = self.sd * jax.random.normal(key, h.shape)
        return y.at[:, 0].set((1 - self.reversion) * y[:, 0] + error)


@final
class OwnRule(Rule):
    """A user's function. With one variable, its history is a vector."""

    function: UserFunction = eqx.field(static=True)

    def __call__(self, key: Key[Array, ""], y: _History, h: Int[Array, " periods"]) -> _History:
        return self.function(key, y, h)


@final
class Observer(eqx.Module):
    """Leaves NaN where the design sees nobody, and applies the rules in turn to what is left."""

    rules: tuple[Rule, ...]
    seen: Bool[AnyArray, "patterns columns"]
    experience: Int[AnyArray, "patterns periods"]

    @property
    def hides(self) -> bool:
        """Whether it may hide more than the design does."""
        return any(rule.hides for rule in self.rules)

    @property
    def code(self) -> str:
        """A digest of what a user's rule computes."""
        return "".join(rule.function.code for rule in self.rules if isinstance(rule, OwnRule))

    def __call__(
        self,
        replicate: Key[Array, ""],
        y: Float[Array, "people columns"],
        people: Int[Array, " people"],
        patterns: Int[Array, " people"],
    ) -> Float[Array, "people columns"]:
        """A person's random numbers depend only on the `replicate` and their own number."""
        seen = jnp.asarray(self.seen)[patterns]
        y = jnp.where(seen, y, jnp.nan)
        if not self.rules:
            return y
        h = jnp.asarray(self.experience)[patterns]
        histories = y.reshape(*h.shape, -1)
        for number, rule in enumerate(self.rules):
            of_rule = jax.random.fold_in(replicate, _LABEL + number)
            keys = jax.vmap(jax.random.fold_in, in_axes=(None, 0))(of_rule, people)
            histories = jax.vmap(rule)(keys, histories, h)
        return jnp.where(seen, histories.reshape(y.shape), jnp.nan)


def as_observe(given: object) -> Observe | None:
    """Check the kind of an `observe`, and give None if it leaves everything as it is."""
    if given is None or (isinstance(given, str) and given == EVERYTHING):
        return None
    if isinstance(given, str) or callable(given):
        return given
    raise JaxcovError(
        f"{option('observe')} takes a function of (key, y, h), or text: {_FORMS}. It is not "
        f"{given!r}."
    )


def observe_words(observe: Observe | None) -> str:
    """Name a rule, by its text or by its function's name."""
    if observe is None:
        return EVERYTHING
    if isinstance(observe, str):
        return observe
    return getattr(observe, "__name__", type(observe).__name__)


def make_observer(observe: Observe | None, design: Design) -> Observer:
    """Lay a rule on a design. With no rule, it only leaves NaN where the design does."""
    waves, seen, _ = design.observed
    n_variables = len(design.variables)
    experience = waves[::n_variables] - design.entry[:, None] // design.span
    rules: tuple[Rule, ...] = ()
    if observe is not None and design.changes is not None:
        raise JaxcovError(f"{option('observe')} acts on levels, but the panel holds changes.")
    if observe is not None and design.covariates and set(design.covariates.names) & set(PLACES):
        raise JaxcovError(
            f"{option('observe')} moves the ends of spells, so it can't go with a model that reads "
            "a person's place in a spell."
        )
    if isinstance(observe, str):
        rules = tuple(_parse_rule(text) for text in observe.split("&"))
    elif observe is not None:
        rules = (_own_rule(observe, experience.shape[1], n_variables),)
    return Observer(rules, seen, experience.astype(np.int64))


@in_float64
def _own_rule(function: Callable[..., Array], n_periods: int, n_variables: int) -> OwnRule:
    name = f"The rule {observe_words(function)}"

    def on_table(key: Key[Array, ""], y: _History, h: Int[Array, " periods"]) -> _History:
        history = y[:, 0] if n_variables == 1 else y
        seen = function(key, history, h)
        if not eqx.is_array(seen) or seen.shape != history.shape or seen.dtype == bool:
            raise JaxcovError(
                f"{name} must return a number for each value of y, and NaN for one that is not "
                "seen, as in jnp.where(is_seen, y, jnp.nan)."
            )
        return jnp.asarray(seen, float).reshape(y.shape)

    key = replicate_key(jnp.array(0), jnp.array(0))
    example = (key, np.zeros((n_periods, n_variables)), np.zeros(n_periods, np.int64))
    return OwnRule(UserFunction.of(name, on_table, *example))


def _parse_rule(text: str) -> Rule:
    """Read one rule as a user writes it. The numbers after the first are 0 if they are left out."""
    match read_call(text):
        case "attrition", [[probability, *slopes]] if len(slopes) <= 2:
            return Attrition(_log_odds(probability, text), *_padded(slopes, 2))
        case "nonresponse", [[probability, *slopes]] if len(slopes) <= 1:
            return Nonresponse(_log_odds(probability, text), *_padded(slopes, 1))
        case "drop_below", [[threshold]]:
            return DropBelow(np.array(threshold))
        case "top_code", [[ceiling]]:
            return TopCode(np.array(ceiling))
        case "misreport", [[sd, *reversion]] if len(reversion) <= 1:
            if sd < 0:
                raise JaxcovError(f"The SD in {text.strip()!r} must be at least 0.")
            return Misreport(np.array(sd), *_padded(reversion, 1))
    raise JaxcovError(f"Could not read the rule {text.strip()!r}. Write {_FORMS}.")


def _padded(numbers: list[float], length: int) -> list[_Number]:
    return [np.array(number) for number in np.pad(numbers, (0, length - len(numbers)))]


def _log_odds(probability: float, text: str) -> _Number:
    if not 0 < probability < 1:
        raise JaxcovError(f"The probability in {text.strip()!r} must be above 0 and below 1.")
    return np.array(math.log(probability / (1 - probability)))
