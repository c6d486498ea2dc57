"""A formula as a sum of products of linear factors, whose mean a linear model knows exactly."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from functools import reduce

from jaxcov.facts.formulas import Formula, Value, whole_exponent

# The mean of a product of this order is a sum over 715 partitions, and of the next, over 3,425.
HIGHEST_ORDER = 8
_MOST_PRODUCTS = 100

# A weighted sum of values, such as a change. It stays whole, so `d(y)^4` is one product, not five.
Factor = tuple[tuple[Value, float], ...]
# The coefficient of each product of factors. The product of none is 1.
Polynomial = dict[tuple[Factor, ...], float]


class NoPolynomialError(Exception):
    """The formula is no polynomial, or too long a one."""


def expanded(formula: Formula) -> Polynomial:
    """Multiply a formula out, as far as its linear factors."""
    if isinstance(formula, float):
        return {(): formula}
    if isinstance(formula, Value):
        factor = ((formula, 1.0),)
        return {(factor,): 1.0}
    first, *others = map(expanded, formula.operands)
    exponent = whole_exponent(formula)
    if exponent is not None:
        return product([first] * exponent)
    match formula.name, others:
        case "add", [second]:
            return _sum(first, second, 1.0)
        case "sub", [second]:
            return _sum(first, second, -1.0)
        case "mul", [second]:
            return product([first, second])
        case "truediv", [divisor] if list(divisor) == [()] and divisor[()] != 0:
            return product([first, {(): 1 / divisor[()]}])
    raise NoPolynomialError


def product(polynomials: Iterable[Polynomial]) -> Polynomial:
    return reduce(_times, polynomials, {(): 1.0})


def _times(first: Polynomial, second: Polynomial) -> Polynomial:
    found: Polynomial = defaultdict(float)
    for some, weight in first.items():
        for others, other_weight in second.items():
            found[tuple(sorted(some + others))] += weight * other_weight
    if len(found) > _MOST_PRODUCTS or max(map(len, found), default=0) > HIGHEST_ORDER:
        raise NoPolynomialError
    return dict(found)


def _sum(first: Polynomial, second: Polynomial, sign: float) -> Polynomial:
    """Give `first + sign * second`, with all its linear terms as one factor."""
    found: Polynomial = defaultdict(float)
    linear: dict[Value, float] = defaultdict(float)
    for polynomial, scale in ((first, 1.0), (second, sign)):
        for factors, coefficient in polynomial.items():
            if len(factors) == 1:
                for value, weight in factors[0]:
                    linear[value] += scale * coefficient * weight
            else:
                found[factors] += scale * coefficient
    factor = tuple(sorted((value, weight) for value, weight in linear.items() if weight))
    if factor:
        found[(factor,)] = 1.0
    return dict(found)
