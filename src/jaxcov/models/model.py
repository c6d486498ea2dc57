"""Components and the model that is their sum. Each needs the other, so they share a file."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from jaxcov.errors import JaxcovError, listing, require_choice
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import Cells, Grid
from jaxcov.models.covariates import Covariate
from jaxcov.models.declaration import Declaration
from jaxcov.models.distributions import as_shocks
from jaxcov.models.effects import Effect, Effects, as_effects, by_position
from jaxcov.models.formulas import Tie
from jaxcov.models.free_parameters import resolve
from jaxcov.models.moment_function import HasCells, MomentFunction
from jaxcov.models.multivariate import TermWithEffects, as_term, bind_effects, on_several_clocks
from jaxcov.models.parameters import Parameter
from jaxcov.models.profiles import ByCovariates, at_most
from jaxcov.models.restrictions import Range, Restrictions
from jaxcov.models.shared_clocks import on_own_clocks
from jaxcov.models.simulators import SimulatedTerm, simulated_term, simulator_of
from jaxcov.models.terms import Term
from jaxcov.models.user_code import is_users
from jaxcov.models.user_term import user_term
from jaxcov.models.varying import VaryingTies

# Each component is compiled separately, so a model file cannot ask for any number of them.
MAX_COMPONENTS = 100


class Component(eqx.Module):
    """One independent part of earnings. Add components together to make a model.

    To write your own, subclass this with `parameters`, and with `covariance`, `simulate` or both.
    With both, the first gives the moments and the second the draws.

    Args:
        name: Prefixes the parameters (`fast.rho`), and labels this part in decompositions.
        on: Its effect on each variable: a number, the name of a free parameter, or an `Effect`, as
            in `{"wage": 1, "hours": "elasticity"}`. `"#2"` stands for the second variable,
            whatever its name. Without `on`, it acts on the first.
        shocks: For a built-in component, a distribution whose parameters are free: "mixture",
            "mixture(3)", "t", "arch" or "garch"; "hierarchical", for a variance by person; or both
            kinds, as in "t+hierarchical". Simulated moments fit all those, and the Gibbs
            sampler mixtures and variances by person.
    """

    name: str | None = eqx.field(default=None, kw_only=True, static=True)
    # These two take what users write, and their converters store `Effects | None` and `str | None`.
    on: Any = eqx.field(default=None, kw_only=True, static=True, converter=as_effects)
    shocks: Any = eqx.field(default=None, kw_only=True, static=True, converter=as_shocks)

    def parameters(self, cells: Cells) -> Sequence[Parameter]:
        """The parameters needed to cover `cells`, whose arrays are NumPy's here."""
        raise JaxcovError(f"{type(self).__name__} must define parameters(self, cells).")

    def covariance(
        self, params: Mapping[str, Float[Array, ""]], cells: Cells
    ) -> Float[Array, "*cells"]:
        """The covariance in each of `cells`, at the values in `params`, which are by name.

        It must be a pure JAX function that works cell by cell.
        """
        raise JaxcovError(f"{type(self).__name__} must define covariance(self, params, cells).")

    def simulate(
        self,
        params: Mapping[str, Float[Array, ""]],
        key: PRNGKeyArray,
        h: Int[Array, " periods"],
        parts: Mapping[str, Float[Array, " periods"]],
    ) -> Float[Array, " periods"]:
        """One person's values in each period, as a pure JAX function. NaN means no earnings.

        Args:
            params: The values of this component's parameters, by name.
            key: The person's own JAX key.
            h: Their experience in each period, which is negative before entry.
            parts: Their values of the other parts, by the names in a decomposition: of all that
                have covariances, and of earlier simulators. Those are 0 between waves.
        """
        raise NotImplementedError

    def __add__(self, other: Component | Model) -> Model:
        return Model([self]) + other

    def _part(self) -> str:
        """Its column in a variance decomposition."""
        return self.name or self._kind()

    def _kind(self) -> str:
        """The name of its part, unless it has a `name` of its own."""
        return type(self).__name__.lower()

    def _prefix(self) -> str:
        return f"{self.name}." if self.name else ""

    def _effects(self) -> tuple[Effects | None, ...]:
        """Its `on`, or that of each component within it."""
        return (self.on,)

    def _describe(self, grid: Grid) -> str:
        """Its description in a summary."""
        return f"a component of your own ({type(self).__name__})"

    def _bind(self, declaration: Declaration, cells: Cells) -> Term:
        """Declare its parameters, and all else that is known of it, in `declaration`."""
        if self._overrides("simulate") and not self._overrides("covariance"):
            return simulated_term(self, declaration, cells)
        return user_term(self, declaration, cells)

    def _bind_with_effects(self, declaration: Declaration, cells: Cells) -> Term:
        """Bind the component, and add its effects on the variables and its shocks' distribution."""
        self._require_methods_used()
        variables = declaration.grid.variables
        effects = by_position(self.on, variables)
        is_plain = len(variables) == 1 and effects == {0: Effect()}
        if is_plain:
            term = self._bind(declaration, cells)
        else:
            with_effects = bind_effects(effects, declaration, partial(self._bind, cells=cells))
            inner = with_effects.inner
            is_shared = on_several_clocks(effects, declaration.grid) and inner.has_shocks
            if is_shared and declaration.reads_entry:
                by_age = getattr(self, "arrives", None) == "age"
                term = on_own_clocks(with_effects, declaration, by_age)
            else:
                term = as_term(with_effects, declaration)
        if declaration.tied or declaration.covariates:
            declaration.gibbs_role = None
        if self.shocks:
            declaration.distribute(self.shocks)
        if isinstance(term, SimulatedTerm):
            declaration.simulator = term
        elif self._overrides("simulate") and is_plain:
            names = tuple(slot.name.removeprefix(declaration.prefix) for slot in declaration.slots)
            declaration.simulator = simulator_of(self, names, declaration)
        elif self._overrides("simulate"):
            declaration.simulator = NotImplemented
        return term

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Component, method)

    def _require_methods_used(self) -> None:
        """Refuse a subclass of a built-in component that has methods which would be ignored."""
        built_in = next(c for c in type(self).__mro__ if c.__module__.startswith("jaxcov."))
        if built_in is Component:
            return
        for name in ("parameters", "covariance", "simulate"):
            unused = getattr(built_in, name) is getattr(Component, name)
            if unused and self._overrides(name):
                raise JaxcovError(
                    f"{built_in.__name__} would never call {type(self).__name__}.{name}. Subclass "
                    "jaxcov.Component instead."
                )


class Model:
    """A sum of independent components, as in equation (2). Adding components makes one too.

    Args:
        components: Up to 100.
        name: What summaries and tables call it.

    Example:
        >>> from jaxcov.models import Permanent, Persistent, Transitory
        >>> model = Permanent() + Persistent() + Transitory()
        >>> model.restrict(bounds={"rho": (0, 1)})
        <Model custom: Permanent + Persistent + Transitory>
    """

    def __init__(self, components: Iterable[Component], *, name: str = "custom") -> None:
        self._components = at_most(MAX_COMPONENTS, components, "components")
        self._name = name
        if not self._components or not all(isinstance(c, Component) for c in self._components):
            raise JaxcovError("A model needs one or more components, such as Permanent().")
        self._restrictions = Restrictions()

    @property
    def components(self) -> tuple[Component, ...]:
        """Its components, in order."""
        return self._components

    @property
    def name(self) -> str:
        """What summaries and tables call it."""
        return self._name

    def __add__(self, other: Component | Model) -> Model:
        if isinstance(other, Component):
            other = Model([other])
        if not isinstance(other, Model):
            return NotImplemented
        total = Model(self.components + other.components)
        total = restricted(total, **vars(self._restrictions))
        return restricted(total, **vars(other._restrictions))

    def __repr__(self) -> str:
        return f"<Model {self.name}: {' + '.join(type(c).__name__ for c in self.components)}>"

    def restrict(
        self,
        *,
        tie: Mapping[str, Tie] | None = None,
        fix: Mapping[str, float] | None = None,
        bounds: Mapping[str, Range] | None = None,
        parameters: Iterable[Parameter] = (),
        covariates: Iterable[Covariate | str] = (),
    ) -> Model:
        """A copy with more restrictions.

        Args:
            tie: `{"p[1987]": "p[1986]"}` makes the first equal the second, and no longer lists it.
                The second may be any expression, such as `"0.5^(1 / half_life)"`, or a JAX function
                of the parameters by name. If it reads `covariates`, or the experience `h`, then
                each person and period has a value.
            fix: `{"rho": 1}`. A stem such as `"p"` stands for all of `p[...]`.
            bounds: `{"rho": (0, 1)}`, with None for an open end.
            parameters: New ones for ties to read, as in `[Parameter("half_life", start=2)]`.
            covariates: The columns that ties read. A `Covariate` defines one, or fills its gaps.
        """
        return restricted(
            self, tie=tie, fix=fix, bounds=bounds, parameters=parameters, covariates=covariates
        )

    def moment_function(self, moments: HasCells) -> MomentFunction:
        """A pure JAX function from the free parameters to the model's values of `moments`.

        It is `f` in equation (15), and takes a vector in the order of its `.names`.
        """
        cell_map, grid = moments.__cells__(self)
        return MomentFunction(bind(self, cell_map.cells, grid, constrained=False), cell_map)


def restrictions_of(model: Model) -> Restrictions:
    return model._restrictions


def restricted(model: Model, **more: Any) -> Model:
    """Copy a model with more restrictions, which are as in `Restrictions.adding`."""
    new = Model(model.components, name=model.name)
    new._restrictions = model._restrictions.adding(**more)
    return new


def covariates_of(model: Model) -> tuple[Covariate, ...]:
    """List the covariates that a model declares, and any others that its profiles name."""
    declared = {covariate.name: covariate for covariate in model._restrictions.covariates}
    in_profiles = [name for profile in _by_covariates(model.components) for name in profile]
    names = dict.fromkeys([*declared, *in_profiles])
    return tuple(declared.get(name) or Covariate(name) for name in names)


def _by_covariates(item: object) -> Iterator[Iterable[str]]:
    """Yield the covariates of each such profile within a component, an effect, or some of them."""
    if isinstance(item, ByCovariates):
        yield item.covariates
    elif isinstance(item, tuple):
        for each in item:
            yield from _by_covariates(each)
    elif isinstance(item, Component | Effect):
        for field in dataclasses.fields(item):
            yield from _by_covariates(getattr(item, field.name))


def bind(model: Model, cells: Cells, grid: Grid, *, constrained: bool = True) -> BoundModel:
    """Lay a model on a grid: each component declares its parameters, and then they are resolved."""
    given = model._restrictions
    given.check_design(model.name, grid)
    _require_all_explained(model, grid.variables)
    varying = VaryingTies.of(given)
    parts = [component._part() for component in model.components]
    declarations = []
    terms = []
    for number, component in enumerate(model.components):
        declaration = Declaration(
            grid,
            prefix=component._prefix(),
            part=parts[number],
            words=component._describe(grid),
            varying=varying,
            other_parts=(*parts[:number], *parts[number + 1 :]),
        )
        terms.append(component._bind_with_effects(declaration, cells))
        declarations.append(declaration)
    return resolve(tuple(terms), tuple(declarations), given, constrained)


def bind_for_names(model: Model, moments: HasCells) -> BoundModel:
    """Bind a model for its parameters' names and ties. Its covariances may then mean nothing.

    That needs no covariates, which a saved result does not hold.
    """
    cell_map, grid = moments.__cells__()
    return bind(model, cell_map.cells, grid.with_unknown(covariates_of(model)), constrained=False)


def has_users_code(model: Model) -> bool:
    """Whether a component or a tie is code of the user's own."""
    ties = model._restrictions.tie.values()
    return any(map(is_users, model.components)) or any(map(callable, ties))


def code_of(model: Model, moments: HasCells) -> str:
    """Give a digest of what any code of the user's own computes on these moments."""
    return bind_for_names(model, moments).code if has_users_code(model) else ""


def bind_member(
    component: Component, shared: Declaration, cells: Cells
) -> tuple[TermWithEffects, Declaration]:
    """Bind one of the components within another. It declares into the `shared` one's lists."""
    if component.shocks:
        raise JaxcovError("Correlated components take normal shocks. Leave out shocks.")
    grid = shared.grid
    words = component._describe(grid)
    own = replace(shared, prefix=component._prefix(), words=words, shocks={}, is_member=True)
    effects = by_position(component.on, grid.variables)
    term = bind_effects(effects, own, partial(component._bind, cells=cells))
    is_on_own_clock = not on_several_clocks(effects, grid) and "initial" not in own.shocks
    if grid.delays.any() and own.reads_entry and not is_on_own_clock:
        raise JaxcovError(
            f"Where variables enter at different dates, a correlated pair can't hold {own.words}. "
            "Let each of the two act on one person's variables, with no initial."
        )
    shared.nonlinear_in += shared.covariates  # a covariance has the roots of two variances
    return term, own


def with_shocks(model: Model, kinds: str | Mapping[str, str]) -> Model:
    """Copy a model with these distributions of shocks: by part, or for all but the permanent."""
    parts = [component._part() for component in model.components]
    if not isinstance(kinds, Mapping):
        kinds = {part: kinds for part in parts if part != "permanent"}
    for part in kinds:
        require_choice("component", part, dict.fromkeys(parts))
    components = [copy.copy(component) for component in model.components]
    for component, part in zip(components, parts, strict=True):
        object.__setattr__(component, "shocks", as_shocks(kinds.get(part, component.shocks)))
    return restricted(Model(components, name=model.name), **vars(model._restrictions))


def without_shocks(model: Model) -> Model:
    """Copy a model with normal shocks throughout."""
    return with_shocks(model, {component._part(): "normal" for component in model.components})


def kind_of(component: Component) -> str:
    return component._kind()


def effects_of(model: Model) -> list[Effects | None]:
    """List each component's `on`. A correlated pair gives two."""
    return [effects for component in model.components for effects in component._effects()]


def _require_all_explained(model: Model, variables: tuple[str, ...]) -> None:
    """Refuse data with a variable that no component acts on."""
    reached: set[int] = set()
    for effects in effects_of(model):
        reached.update(by_position(effects, variables))
    idle = [repr(name) for position, name in enumerate(variables) if position not in reached]
    if idle:
        raise JaxcovError(
            f"No component of the model {model.name} acts on {listing(idle)}. Name it in a "
            "component's on, or leave it out of the data."
        )
