"""The type of an array in code that serves both the host and a kernel."""

from typing import Any

# A NumPy array outside a kernel, and a JAX tracer inside one.
AnyArray = Any
