"""`jit` for our kernels, with the compiler settings that suit them."""

import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from jaxcov.runtime.executables import executable
from jaxcov.runtime.limits import usable_cores
from jaxcov.runtime.precision import current_device, in_float64

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    # XLA's older CPU code generator compiles our kernels in under half the time. They run as fast.
    "xla_cpu_use_fusion_emitters": False,
    # Whole replicates fill the cores. Splitting their small products as well only adds waiting.
    "xla_cpu_multi_thread_eigen": False,
    # XLA would compile in 32 parts, and each has a cost of its own.
    "xla_cpu_parallel_codegen_split_count": min(usable_cores(), 32),
}
_FOR_DRAWS: dict[str, Any] = {
    # Random numbers are long runs of plain arithmetic, which the newer one does faster when wide.
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    # It would hand halves of a block's loops to other threads, which takes longer than they do.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# Without optimisation a kernel compiles about four times sooner, and runs five times slower.
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
# This saves a quarter of the compiling, and costs nothing where all the arrays are small.
_LIGHTLY_OPTIMISED, _SMALL_ARRAY = {"xla_backend_optimization_level": 1}, 2**15
# JAX's settings that change what a function is traced to.
_TRACING = ("jax_enable_x64", "jax_threefry_partitionable", "jax_default_matmul_precision")
_quickly = ContextVar("quickly", default=False)
# Early JAX has only the class.
_on_one_device = (
    getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
)


@contextmanager
def quickly(little_work: bool = True) -> Iterator[None]:
    """Kernels called within are compiled without optimisation, if they have `little_work` to do."""
    token = _quickly.set(little_work and current_device().platform == "cpu")
    try:
        yield
    finally:
        _quickly.reset(token)


def kernel(function: _Function) -> _Function:
    """Like `eqx.filter_jit`: arrays are traced, and all other arguments are static."""
    return _compiled_with(_OPTIONS, function)


def light_kernel(function: _Function) -> _Function:
    """A `kernel` that has only small arrays inside if its arguments are small."""
    return _compiled_with(_OPTIONS, function, light=True)


def drawing_kernel(function: _Function) -> _Function:
    """A `kernel` whose work is random numbers."""
    return _compiled_with(_FOR_DRAWS, function)


def ahead(function: Callable[..., Any], *arguments: Any) -> None:
    """If a core is spare, start to compile this kernel for a later call with such arguments."""
    if usable_cores() > 1:
        static, arrays = _split(arguments)
        # If it fails, so will that call, and in the caller's sight.
        _background().submit(in_float64(function.program(static, arrays).compiled))  # type: ignore[attr-defined]


def forget() -> None:
    """Drop the compiled kernels that are in memory."""
    _program.cache_clear()


def _compiled_with(options: dict[str, Any], function: _Function, light: bool = False) -> _Function:
    def run(static: tuple, *arrays: Any) -> Any:
        structure, others = static
        given = iter(arrays)
        leaves = [next(given) if other is None else other for other in others]
        return function(*jax.tree.unflatten(structure, leaves))

    run.__name__, run.__qualname__ = function.__name__, function.__qualname__
    run.__module__ = function.__module__
    inner = jax.jit(run, static_argnums=0)  # only an outermost `jit` may have options

    def program(static: tuple, arrays: list[Any]) -> _Program:
        shapes = tuple((a.shape, a.dtype, getattr(a, "weak_type", False)) for a in arrays)
        settings = tuple(getattr(jax.config, name) for name in _TRACING)
        small = light and all(array.size <= _SMALL_ARRAY for array in arrays)
        effort = _UNOPTIMISED if _quickly.get() else _LIGHTLY_OPTIMISED if small else {}
        chosen = tuple((options | effort).items())
        return _program(run, static, shapes, settings, current_device(), chosen)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        static, arrays = _split(arguments)
        traced = any(isinstance(array, jax.core.Tracer) for array in arrays)
        if traced or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return inner(static, *arrays)
        return program(static, arrays).compiled()(*arrays)

    call.program = program  # type: ignore[attr-defined]
    return cast(_Function, call)


def _split(arguments: tuple) -> tuple[tuple, list[Any]]:
    leaves, structure = jax.tree.flatten(arguments)
    static = (structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves))
    return static, [leaf for leaf in leaves if eqx.is_array(leaf)]


@dataclass(eq=False)
class _Program:
    """A kernel for arguments of one shape. Of the threads that want it, only one compiles it."""

    run: Callable[..., Any]
    static: tuple
    shapes: tuple
    settings: tuple
    device: Any
    options: tuple
    _lock: Any = field(default_factory=threading.Lock)
    _compiled: Callable[..., Any] | None = None

    def compiled(self) -> Callable[..., Any]:
        with self._lock:
            if self._compiled is None:
                self._compiled = executable(
                    self._lower, self._identity(), self.device, dict(self.options)
                )
        return self._compiled

    def _lower(self) -> jax.stages.Lowered:
        arrays = (
            jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(kind, True), weak_type=weak)
            for shape, kind, weak in self.shapes
        )
        # Placed alike whatever made them, or the same shapes would be compiled twice.
        where = _on_one_device(self.device)
        placed = jax.jit(self.run, static_argnums=0, in_shardings=where, keep_unused=True)
        with jax.default_device(self.device):
            return placed.lower(self.static, *arrays)

    def _identity(self) -> str | None:
        name = f"{self.run.__module__}.{self.run.__qualname__}"
        text = f"{name}{self.static}{self.shapes}{self.settings}"
        # Other text holds an address or a user's own code, and so does not pin the function down.
        ours = name.startswith("jaxcov.") and "<" not in text
        return text if ours else None


_program = functools.lru_cache(maxsize=2048)(_Program)


@functools.cache
def _background() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1)
