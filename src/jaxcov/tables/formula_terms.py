"""A formula's text to its terms, refusing what would be misread or would never finish."""

import copy
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Factor, Operator, Term

from jaxcov.errors import JaxcovError

MAX_PRODUCTS = 50_000  # that are formed while a formula is multiplied out
MAX_ORDER = 10  # the controls in one product

Terms = Collection[Term]


def expand(text: str) -> object:
    """A formula's terms, multiplied out. Only one with a single part is a `SimpleFormula`."""
    parser = DefaultFormulaParser(operator_resolver=_CheckedOperators(text))
    return formulaic.Formula(text, _parser=parser)


class _CheckedOperators(DefaultOperatorResolver):
    """formulaic's operators, each of which looks at its operands before it multiplies them out."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self._text = text.strip()[:200]
        self._products = 0

    @property
    def operators(self) -> list[Operator]:
        operators = []
        for operator in super().operators:
            if operator.symbol in ("*", ":", "/", "in"):
                operator = _preceded(self._check_product, operator)
            elif operator.symbol in ("**", "^"):
                operator = _preceded(self._check_power, operator)
            operators.append(operator)
        return operators

    def _check_product(self, left: Terms, right: Terms) -> None:
        on_the_right = _quantities(right)
        for name in _quantities(left):
            if name in on_the_right:
                raise self._own_product(name, 2)
        self._count(len(left) * len(right), _order(left) + _order(right))

    def _check_power(self, base: Terms, exponent: Terms) -> None:
        written = "+".join(map(str, exponent))
        names = _quantities(base)
        is_one_term = sum(term.degree > 0 for term in base) == 1
        if names and is_one_term and written != "1":
            name = names[0] if len(names) == 1 else f"({'*'.join(names)})"
            raise self._own_product(name, written)
        if written.isdecimal():
            # Any power beyond these caps is refused too, and they keep the count itself small.
            power = min(int(written), MAX_PRODUCTS)
            self._count(len(base) ** min(power, 64), power)

    def _count(self, products: int, order: int) -> None:
        """Add to the products so far, and refuse too many, or one of too high an `order`."""
        self._products += products
        if self._products > MAX_PRODUCTS or order > MAX_ORDER:
            raise JaxcovError(
                f"The formula {self._text!r} is too large to multiply out. The limit is "
                f"{MAX_PRODUCTS:,} products, each of up to {MAX_ORDER} controls. Use a lower "
                "power, or write out the interactions that you need."
            )

    def _own_product(self, name: str, power: object) -> JaxcovError:
        return JaxcovError(
            f"The formula {self._text!r} multiplies {name} by itself, which in a formula means "
            f"plain {name}. Put arithmetic inside I(...), as in I({name}**{power})."
        )


def _preceded(check: Callable[..., None], operator: Operator) -> Operator:
    """A copy of `operator` that first calls `check` on its operands."""
    checked = copy.copy(operator)
    checked.to_terms = partial(_apply, check, operator)
    return checked


def _apply(check: Callable[..., None], operator: Operator, *operands: Terms, context: Any) -> Any:
    check(*operands)
    return operator.to_terms(*operands, context=context)


def _quantities(terms: Terms) -> list[str]:
    """The factors that may differ from their own square, as categories can't."""
    factors = [factor for term in terms for factor in term.factors]
    names = [f.expr for f in factors if f.eval_method is not Factor.EvalMethod.LITERAL]
    return list(dict.fromkeys(name for name in names if not name.startswith("C(")))


def _order(terms: Terms) -> int:
    return max((term.degree for term in terms), default=0)
