import gc

import jax
import numpy as np
import pytest

# Eight simulated devices for the sharding tests; every other test uses the first.
jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Runs a test in JAX's default 32-bit mode, and in its 64-bit mode."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture(scope="module", autouse=True)
def _release_programs():
    """Each compiled kernel holds memory maps, and Linux allows a process only 65,530 by default."""
    yield
    jax.clear_caches()
    gc.collect()
