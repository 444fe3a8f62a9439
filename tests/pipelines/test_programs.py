from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm import methods, minimize, prox
from jaxgmm._solve.transforms import programs

MAPS = Path("/proc/self/maps")


@pytest.mark.skipif(not MAPS.exists(), reason="the limit is Linux's")
def test_old_programs_are_dropped_when_memory_maps_run_short(monkeypatch):
    def maps_after(size):
        solution = minimize(
            lambda x: jnp.sum((x - 3) ** 2) / 2,
            jnp.zeros(size),
            prox.L1(1.0),
            method=methods.FISTA(),
        )
        np.testing.assert_allclose(solution.x, 2)
        return len(MAPS.read_bytes().splitlines())

    one, two = maps_after(2), maps_after(3)
    monkeypatch.setattr(programs, "_MOST_SHARE", programs._share_in_use() / 2)
    assert two > one + 100 and maps_after(4) < two - 50
