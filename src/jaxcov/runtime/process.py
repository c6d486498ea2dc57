"""Settings that belong to the whole process. Only the command, or an explicit call, sets them."""

import os

from jaxcov.boundary import public
from jaxcov.errors import JaxcovError, require_count
from jaxcov.files import PathLike, as_path
from jaxcov.runtime.cache import OFF, VARIABLE
from jaxcov.runtime.memory import set_budget


@public
def configure(
    *, cache: bool | PathLike = False, cpu_devices: int | None = None, memory: float | None = None
) -> None:
    """Set up the whole process. Call it once, before JAX computes anything.

    Args:
        cache: Where compiled code is kept between runs: in the user's cache folder (True), in a
            folder of your choice, or nowhere ("off"). False changes nothing; the first is the
            default. It is skipped if that is not a folder that only you can write, or on
            Windows, one within your profile.
        cpu_devices: Split the CPU into this many JAX devices. Threads fill the cores without it.
        memory: The memory budget in GB. The default is half of what this process may use.
    """
    if memory is not None:
        set_budget(memory)
    if cpu_devices is not None:
        import jax

        require_count("cpu_devices", cpu_devices, 1)
        try:
            jax.config.update("jax_num_cpu_devices", cpu_devices)
        except RuntimeError as error:
            raise JaxcovError("Set cpu_devices before JAX computes anything.") from error
    if cache is True:
        os.environ.pop(VARIABLE, None)
    elif cache == OFF:
        os.environ[VARIABLE] = OFF
    elif cache:
        os.environ[VARIABLE] = str(as_path(cache).absolute())
