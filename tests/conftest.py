import gc
import os
import subprocess
import sys

import jax
import numpy as np
import pytest


def xla_accepts(flag):
    """Asked of another process, since XLA aborts at a flag that it does not know."""
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    child = subprocess.run(command, env={**os.environ, "XLA_FLAGS": flag}, capture_output=True)
    return child.returncode == 0


# The tests spend their time compiling, so by default XLA hurries. No test asks for haste
# itself, so an empty XLA_FLAGS gives the optimised code that users get.
if "XLA_FLAGS" not in os.environ:
    haste = ["--xla_backend_optimization_level=0", "--xla_cpu_use_fusion_emitters=false"]
    os.environ["XLA_FLAGS"] = " ".join(filter(xla_accepts, haste))

# Eight simulated devices for the sharding tests; every other test uses the first.
jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_enable_x64", True)


def pytest_report_header():
    return f"jax {jax.__version__}, XLA_FLAGS={os.environ['XLA_FLAGS']!r}"


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Runs a test in JAX's default 32-bit mode, and in its 64-bit mode."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture(scope="module", autouse=True)
def _release_programs():
    """What the tests jit themselves holds memory maps too, of which Linux allows only 65,530."""
    yield
    jax.clear_caches()
    gc.collect()
