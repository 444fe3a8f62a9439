"""The request for a native kernel, under the compiler's flags that users have."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jaxlib
import pytest

from jaxgmm import lasso
from jaxgmm._jax import native
from tests.pipelines import kernels

SECONDS = 300


@pytest.mark.slow
@pytest.mark.parametrize("case", kernels.CASES)
def test_a_kernel_is_right_and_neither_aborts_nor_hangs(case):
    child = subprocess.run(
        [sys.executable, "-m", kernels.__name__, case],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": ""},
        capture_output=True,
        text=True,
        timeout=SECONDS,
    )
    assert child.returncode == 0, child.stderr


def makes_the_request(platform):
    fit = jax.jit(lambda X, y: lasso(X, y, 0.1)).trace(kernels.X, kernels.Y)
    return "xla_cpu_small_call" in fit.lower(lowering_platforms=[platform]).as_text()


def test_the_request_goes_only_to_a_cpu_on_a_tested_release(monkeypatch):
    assert makes_the_request("cpu") == (jaxlib.__version__ in native.TESTED_RELEASES)
    assert not makes_the_request("cuda")
    monkeypatch.setattr(jaxlib, "__version__", "0.9.0")
    jax.clear_caches()
    assert not makes_the_request("cpu")
    jax.clear_caches()
