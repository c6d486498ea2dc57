"""The estimators that `fit` offers, each with its own options. This loads no JAX."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

from jaxcov.boundary import public
from jaxcov.errors import JaxcovError, option, require_choice, require_count, unknown
from jaxcov.files import PathLike
from jaxcov.keywords import described, documented

INTERVALS = ("score", "wald")
MAX_ITERATIONS = 500
SHORTEST_WARMUP = 20  # it has several stages
# The tests of a whole model, as a study names them.
OVERIDENTIFICATION = "overidentification"
NEWEY = "newey"
# As `targets`, this has simulated moments match covariances and not facts.
COVARIANCES = "covariances"
_SHOCKS = (
    "A distribution to estimate, for every part but the permanent one, or a mapping from parts: "
    "mixture or mixture(K); for smm also t, arch or garch; hierarchical, for a variance by person; "
    "or both kinds, as in mixture+hierarchical."
)


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The options that all estimators share."""

    unconstrained: bool = described("Allow negative variances and loadings.", False)
    se: str | None = described(
        "The standard errors. robust, equation (45), holds when the model is wrong, and allows for "
        "small cells, few clusters and estimated weights. sandwich, equation (21), is what papers "
        "print. With neither people nor Omega, both give way to cr2. jackknife, equation (23), "
        "corrects the sandwich for moments on few people. cr2 corrects it for few clusters, or "
        "with none, clusters the residuals by cohort, as in equation (24) and Bell and McCaffrey "
        "(2002). cohort does that with no correction. none, or in Python None, skips them.",
        "robust",
    )
    intervals: str = described(
        "score inverts the tests of equation (25), which hold near a bound and when the model is "
        "wrong. wald is the estimate give or take its standard errors, or a bootstrap's "
        "percentiles.",
        "score",
    )
    admissible: bool = described(
        "Allow only values that a random process can have, unless the fit is unconstrained.", True
    )
    max_iterations: int = described(
        "The solver's limit on steps, for each start and each replicate.", MAX_ITERATIONS
    )

    def __post_init__(self) -> None:
        require_count("max_iterations", self.max_iterations, 1)
        require_choice("kind of interval", self.intervals, INTERVALS)

    @property
    def constrained(self) -> bool:
        return not self.unconstrained

    @property
    def admissible_only(self) -> bool:
        """`unconstrained` lifts this constraint with the others."""
        return bool(self.admissible and self.constrained)


@dataclass(frozen=True)
class Method:
    """An estimator's own options, and what a caller may need to know of it before it runs.

    An option that is None takes its default.
    """

    name: ClassVar[str]
    # It can fit again, and so has a bootstrap, tests of restrictions and influential people.
    refits: ClassVar[bool] = True
    # The tests of the whole model that it has. Only a distance between moments has any.
    tests_of_model: ClassVar[tuple[str, ...]] = ()
    # It takes models that have no covariances, and can match other statistics than those.
    simulates: ClassVar[bool] = False
    # A study fits many replicates at once in a kernel, and not a panel at a time.
    runs_in_kernel: ClassVar[bool] = False
    # Otherwise one task of a study holds this many, so that it outweighs its own overhead.
    fits_in_a_task: ClassVar[int] = 1

    @property
    def takes_covariances(self) -> bool:
        """Whether it starts from a panel's covariances, and not from the panel's facts."""
        return True


@dataclass(frozen=True, kw_only=True)
class _Weighted(Method):
    weights: str | None = described(
        "identity, counts, diagonal or optimal, as in equation (18). The last two are biased in "
        "small samples: see Altonji and Segal (1996). For md, model-diagonal and model-optimal "
        "avoid that, by equation (19). The default is identity, but diagonal for facts."
    )


@dataclass(frozen=True, kw_only=True)
class _Placed(Method):
    device: str | None = described(
        "cpu or gpu. The default is the CPU, but for smm, every GPU that JAX sees."
    )


@public
@documented
@dataclass(frozen=True, kw_only=True)
class MinimumDistance(_Weighted):
    """Minimum distance on the covariances, equation (17). Its name is "md"."""

    name = "md"
    tests_of_model = (OVERIDENTIFICATION, NEWEY)
    runs_in_kernel = True


@public
@documented
@dataclass(frozen=True, kw_only=True)
class SimulatedMoments(_Weighted, _Placed):
    """The method of simulated moments, equation (36). Its name is "smm"."""

    targets: Any = described(
        "A list of the panel's facts, moments such as mean(d(y)^3) and functions of a history; or "
        "covariances. With no panel: a file or frame with the columns fact, value and perhaps "
        "std_error, or a mapping from facts to values."
    )
    shocks: str | Mapping[str, str] | None = described(_SHOCKS)
    simulated_people: int | None = described(
        "The default is ten times the panel's, or 250,000, but none if the model predicts every "
        "target exactly."
    )
    periods: int | None = described(
        "With no panel: the years from entry in which the targets were measured. It is needed "
        "unless they are by experience, or the model is stationary."
    )
    client: Any = described("A Dask client, or a scheduler's address, for the simulations.")
    checkpoint: PathLike | None = described("A folder from which an interrupted search resumes.")

    name = "smm"
    tests_of_model = (OVERIDENTIFICATION,)
    simulates = True

    def __post_init__(self) -> None:
        _require_count_if_given("The number of simulated people", self.simulated_people, 100)
        _require_count_if_given("periods", self.periods, 2)

    @property
    def takes_covariances(self) -> bool:
        """Whether `targets` asks for them."""
        return isinstance(self.targets, str | list) and self.targets in (COVARIANCES, [COVARIANCES])


@public
@documented
@dataclass(frozen=True, kw_only=True)
class MaximumLikelihood(_Placed):
    """Gaussian maximum likelihood, equation (32). Its name is "ml"."""

    name = "ml"
    fits_in_a_task = 4


@dataclass(frozen=True, kw_only=True)
class Sampling(_Placed):
    """The options of every sampler of the posterior."""

    chains: int | None = described("The number of chains. The default is 4.")
    draws: int | None = described(
        "Kept from each chain. The default is 1,000, or 5,000 for mh and for shocks that are not "
        "normal."
    )
    warmup: int | None = described(
        "Iterations that tune each chain and are then dropped. The default is half of the draws."
    )
    priors: Mapping[str, str] | None = described(
        "A mapping from names or stems to priors, such as normal(0.9, 0.1)."
    )

    refits = False
    title: ClassVar[str]  # in a summary
    usual_draws: ClassVar[int] = 1000
    needs_blackjax: ClassVar[bool] = True
    mixes_better: ClassVar[str | None] = None  # the name of another sampler that does

    def __post_init__(self) -> None:
        _require_count_if_given("chains", self.chains, 1)
        _require_count_if_given("draws", self.draws, 10)  # R-hat splits each chain
        _require_count_if_given("warmup", self.warmup, SHORTEST_WARMUP)


@public
@documented
@dataclass(frozen=True, kw_only=True)
class MetropolisHastings(Sampling):
    """A random-walk sampler of the posterior in equation (35). Its name is "mh"."""

    name = "mh"
    title = "Metropolis-Hastings"
    usual_draws = 5000
    mixes_better = "nuts"


@public
@documented
@dataclass(frozen=True, kw_only=True)
class NUTS(Sampling):
    """The no-U-turn sampler of the posterior in equation (35). Its name is "nuts"."""

    name = "nuts"
    title = "NUTS"


@public
@documented
@dataclass(frozen=True, kw_only=True)
class Gibbs(Sampling):
    """The Gibbs sampler of the posterior in equation (35). Its name is "gibbs"."""

    mixture: int | Mapping[str, int] | None = described(
        "K is short for shocks mixture(K). Or a mapping from shock or transitory to that."
    )
    hierarchical: bool | None = described("Short for shocks hierarchical.")
    shocks: str | Mapping[str, str] | None = described(_SHOCKS)

    name = "gibbs"
    title = "Gibbs sampling"
    needs_blackjax = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.mixture, Mapping):
            _require_count_if_given("The number of normals in a mixture", self.mixture, 1)


def _require_count_if_given(name: str, value: object, least: int) -> None:
    if value is not None:
        require_count(name, value, least)


METHODS: dict[str, type[Method]] = {
    kind.name: kind
    for kind in (
        MinimumDistance,
        SimulatedMoments,
        MaximumLikelihood,
        MetropolisHastings,
        NUTS,
        Gibbs,
    )
}


def option_names(kind: Any) -> list[str]:
    """Of a dataclass of options, or of one of its instances."""
    return [field.name for field in fields(kind)]


def given_options(method: Method) -> dict[str, Any]:
    """Those that are not left at their defaults."""
    values = {name: getattr(method, name) for name in option_names(method)}
    return {name: value for name, value in values.items() if value is not None}


def as_method(method: str | Method, options: Mapping[str, Any]) -> Method:
    """A method, or its name, with these of its own options set."""
    if not isinstance(method, Method):
        require_choice("method", method, METHODS)
        method = METHODS[method]()
    given = {}
    for name, value in options.items():
        is_its_own = name in option_names(method)
        # The command passes every method's switches, and those that were left off are False.
        is_left_out = value is None or (value is False and not is_its_own)
        if is_left_out:
            continue
        if not is_its_own:
            raise _not_its_option(method, name)
        if name in given_options(method):
            raise JaxcovError(
                f"The option {name} is given twice, once within the method. Keep one."
            )
        given[name] = value
    return replace(method, **given)


def _not_its_option(method: Method, name: str) -> JaxcovError:
    takers = [
        option("method", each) for each, kind in METHODS.items() if name in option_names(kind)
    ]
    if not takers:
        every = {each for kind in METHODS.values() for each in option_names(kind)}
        return unknown("option of a method called", name, sorted(every))
    message = (
        f"{option(name)} does not apply to {option('method', method.name)}. Remove it, or use "
        f"{' or '.join(takers)}."
    )
    if name == "weights":
        message += f" Sampling weights go in {option('person_weight')}."
    return JaxcovError(message)


def refuse_checkpoint_of_groups(method: Method) -> None:
    """Groups that are fitted in turn would all write to the one folder."""
    if "checkpoint" in given_options(method):
        raise JaxcovError("A checkpoint holds one fit. Fit each group with its own.")


def require_plain_errors(method: Method, options: FitOptions) -> None:
    """Refuse the kinds of standard error that are written for exact covariances alone."""
    if options.se not in ("robust", "sandwich", None):
        raise JaxcovError(
            f"{option('se', options.se)} does not apply to {option('method', method.name)}. Use "
            "robust, sandwich or none."
        )


@dataclass(frozen=True, kw_only=True)
class Request:
    """All that an estimator is told, beside the model, the data and its own options."""

    options: FitOptions
    seed: int = 0
    accepted: frozenset[str] = frozenset()  # codes of doubts about the data
    # Many like fits will follow, as in a study. So compile for longer, and show no progress.
    repeated: bool = False
