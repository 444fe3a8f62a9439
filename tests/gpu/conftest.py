"""Every entry point against outside references, on a GPU if JAX finds one.

Without one they run on the CPU under the accelerator's plan, among the slow tests. They need no
package beyond jaxgmm's own, scikit-learn and pytest.
"""

import os
from pathlib import Path

import jax
import pytest

from jaxgmm._jax import platform

# By default JAX takes three quarters of the card, and there may be several workers.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def on_cpu():
    return jax.devices()[0].platform == "cpu"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.is_relative_to(Path(__file__).parent):
            item.add_marker(pytest.mark.gpu)
            if on_cpu():
                item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _as_on_a_card():
    """In float32. On a card nothing is forced, so that the choice of the plan is tested too."""
    with jax.enable_x64(False), platform.forced(platform.ACCELERATOR if on_cpu() else None):
        yield
