"""`jit` for our kernels, with the compiler settings that suit them."""

import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxcov.runtime.executables import CompilerOptions, executable
from jaxcov.runtime.limits import usable_cores
from jaxcov.runtime.precision import current_device, in_float64

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Triton's matrix products are for low precision, and XLA fails to tile some of ours with them.
_ON_GPU: CompilerOptions = {"xla_gpu_enable_triton_gemm": False}
_OPTIONS: CompilerOptions = _ON_GPU | {
    # XLA's older CPU code generator compiles our kernels in under half the time. They run as fast.
    "xla_cpu_use_fusion_emitters": False,
    # Whole replicates fill the cores. Splitting their small products as well only adds waiting.
    "xla_cpu_multi_thread_eigen": False,
    # XLA would compile in 32 parts, and each has a cost of its own.
    "xla_cpu_parallel_codegen_split_count": min(usable_cores(), 32),
}
_FOR_DRAWS: CompilerOptions = _ON_GPU | {
    # Random numbers are long runs of plain arithmetic, which the newer one does faster when wide.
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    # It would hand halves of a block's loops to other threads, which takes longer than they do.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# Without optimisation a kernel compiles about four times sooner, and runs five times slower.
_UNOPTIMISED: CompilerOptions = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# This saves a quarter of the compiling, and costs nothing where all the arrays are small.
_LIGHTLY_OPTIMISED: CompilerOptions = {"xla_backend_optimization_level": 1}
_SMALL_ARRAY = 2**15  # entries
# JAX's settings that change what a function is traced to.
_TRACING = ("jax_enable_x64", "jax_threefry_partitionable", "jax_default_matmul_precision")
_quickly = ContextVar("quickly", default=False)
# Early JAX has only the class.
if hasattr(jax.sharding, "make_single_device_sharding"):
    _on_one_device: Callable[..., jax.sharding.Sharding] = jax.sharding.make_single_device_sharding
else:
    _on_one_device = jax.sharding.SingleDeviceSharding


@contextmanager
def quickly(little_work: bool = True) -> Iterator[None]:
    """Compile the kernels called within without optimisation, if they have `little_work`."""
    token = _quickly.set(little_work and current_device().platform == "cpu")
    try:
        yield
    finally:
        _quickly.reset(token)


def kernel(function: _Function) -> _Function:
    """Compile like `eqx.filter_jit`: arrays are traced, and all other arguments are static."""
    return _compiled_with(_OPTIONS, function)


def light_kernel(function: _Function) -> _Function:
    """Make a `kernel` that has only small arrays inside if its arguments are small."""
    return _compiled_with(_OPTIONS, function, light=True)


def drawing_kernel(function: _Function) -> _Function:
    """Make a `kernel` whose work is random numbers."""
    return _compiled_with(_FOR_DRAWS, function)


def ahead(function: Callable[..., object], *arguments: object) -> None:
    """If a core is spare, start to compile this kernel for a later call with such arguments."""
    if usable_cores() > 1:
        static, arrays = _split(arguments)
        program = function.program(static, arrays)  # type: ignore[attr-defined]
        # If it fails, so will that call, and in the caller's sight.
        _background().submit(in_float64(program.compiled))


def forget() -> None:
    """Drop the compiled kernels that are in memory."""
    _program.cache_clear()


class _Static(NamedTuple):
    """All of a call's arguments but its arrays."""

    structure: jax.tree_util.PyTreeDef
    others: tuple[object, ...]  # the leaves, with None in the place of each array


def _compiled_with(options: CompilerOptions, function: _Function, light: bool = False) -> _Function:
    def run(static: _Static, *arrays: Array | np.ndarray) -> object:
        structure, others = static
        given = iter(arrays)
        leaves = [next(given) if other is None else other for other in others]
        return function(*jax.tree.unflatten(structure, leaves))

    run.__name__ = function.__name__
    run.__qualname__ = function.__qualname__
    run.__module__ = function.__module__
    inner = jax.jit(run, static_argnums=0)  # only an outermost `jit` may have options

    def program(static: _Static, arrays: list[Array | np.ndarray]) -> _KernelProgram:
        shapes = tuple((a.shape, a.dtype, getattr(a, "weak_type", False)) for a in arrays)
        settings = tuple(getattr(jax.config, name) for name in _TRACING)
        chosen = options
        if _quickly.get():
            chosen = options | _UNOPTIMISED
        elif light and all(array.size <= _SMALL_ARRAY for array in arrays):
            chosen = options | _LIGHTLY_OPTIMISED
        return _program(run, static, shapes, settings, current_device(), tuple(chosen.items()))

    @functools.wraps(function)
    def call(*arguments: object) -> object:
        static, arrays = _split(arguments)
        traced = any(isinstance(array, jax.core.Tracer) for array in arrays)
        if traced or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return inner(static, *arrays)
        return program(static, arrays).compiled()(*arrays)

    call.program = program  # type: ignore[attr-defined]
    return cast(_Function, call)


def _split(arguments: tuple[object, ...]) -> tuple[_Static, list[Array | np.ndarray]]:
    leaves, structure = jax.tree.flatten(arguments)
    others: list[object] = []
    arrays = []
    for leaf in leaves:
        if eqx.is_array(leaf):
            others.append(None)
            arrays.append(leaf)
        else:
            others.append(leaf)
    return _Static(structure, tuple(others)), arrays


@dataclass(eq=False)
class _KernelProgram:
    """A kernel for arguments of one shape. Of the threads that want it, only one compiles it."""

    run: Callable[..., object]
    static: _Static
    shapes: tuple  # each array's shape, its type, and whether that type is weak
    settings: tuple  # the values of `_TRACING`
    device: jax.Device
    options: tuple[tuple[str, bool | int | str], ...]
    _lock: threading.Lock = field(default_factory=threading.Lock)
    _compiled: jax.stages.Compiled | None = None

    def compiled(self) -> jax.stages.Compiled:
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
        # JAX keeps compiled code as long as its function lives, and this copy goes at once.
        copy = functools.wraps(self.run)(lambda *arguments: self.run(*arguments))
        placed = jax.jit(copy, static_argnums=0, in_shardings=where, keep_unused=True)
        with jax.default_device(self.device):
            return placed.lower(self.static, *arrays)

    def _identity(self) -> str | None:
        """Return text that tells this program from all others, if any text can."""
        name = f"{self.run.__module__}.{self.run.__qualname__}"
        text = f"{name}{self.static}{self.shapes}{self.settings}"
        # Other text holds an address or a user's own code, and so does not pin the function down.
        is_ours = name.startswith("jaxcov.") and "<" not in text
        return text if is_ours else None


# A kernel holds up to about 100 memory maps, and Linux ends a process that has 65,530.
_program = functools.lru_cache(maxsize=384)(_KernelProgram)


@functools.cache
def _background() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1)
