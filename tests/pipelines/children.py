"""What the tests run in new processes: `python -m tests.pipelines.children NAME ARGUMENTS`."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxgmm import lasso, minimize, prox
from tests.pipelines.problems import LEAN, METHODS, regression, squared_loss

X, Y = regression(32, 48)


def start(*arguments, **settings):
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [sys.executable, "-m", "tests.pipelines.children", *map(str, arguments)]
    return subprocess.Popen(
        command,
        cwd=Path(__file__).parents[2],
        env=environment | {"JAX_PLATFORMS": "cpu"} | settings,
    )


def finish(*children):
    try:
        assert [child.wait(timeout=240) for child in children] == [0] * len(children)
    finally:
        for child in children:
            child.kill()


def solve(method, alpha=0.05, y=Y, **options):
    options |= {"args": (X, y), "method": METHODS[method], "keep_state": True}
    return minimize(squared_loss, np.zeros(48), prox.L1(alpha), **options)


def assert_identical(leaves, sol):
    assert sol.converged and sol.num_steps > 20
    for found, expected in zip(leaves, jax.tree.leaves(sol), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def resume_twice(method):
    run = jax.jit(lambda steps, state: solve(method, max_steps=steps, state=state, tol=1e-5))
    second = run(5, run(13, None).state)
    assert second.num_steps == 18
    assert_identical(jax.tree.leaves(run(20_000, second.state)), run(20_000, None))


def interrupt(method, folder):
    import orbax.checkpoint as ocp

    midway, whole = solve(method, max_steps=13), solve(method)
    assert not midway.converged and whole.converged and whole.num_steps > 20
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(Path(folder) / "state", midway.state)
    np.savez(Path(folder) / "whole.npz", *jax.tree.leaves(whole))


def resume(method, folder):
    import orbax.checkpoint as ocp

    sol = solve(method, state=ocp.StandardCheckpointer().restore(Path(folder) / "state"))
    np.savez(Path(folder) / "resumed.npz", *jax.tree.leaves(sol))


def distributed(rank, port, folder):
    address = f"127.0.0.1:{port}"
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        coordinator_address=address,
        coordinator_bind_address=address,
        num_processes=2,
        process_id=int(rank),
        cluster_detection_method="deactivate",
    )
    mesh = jax.make_mesh((2,), ("d",))

    def put(array, *spec):
        return jax.make_array_from_callback(
            array.shape, NamedSharding(mesh, PartitionSpec(*spec)), array.__getitem__
        )

    def by_minimize(X, y, start, alpha):
        return minimize(squared_loss, start, prox.L1(alpha), args=(X, y), method=LEAN).x

    zeros = np.zeros(48)
    with jax.set_mesh(mesh):
        answers = {
            "rows": by_minimize(put(X, "d"), put(Y, "d"), put(zeros), 0.05),
            "columns": by_minimize(put(X, None, "d"), put(Y), put(zeros, "d"), 0.05),
            "batch": jax.vmap(lambda alpha: by_minimize(X, Y, zeros, alpha))(
                put(np.array([0.05, 0.2]), "d")
            ),
            "lasso": lasso(put(X, "d"), put(Y, "d"), 0.05, fit_intercept=False, method=LEAN).coef,
        }
    np.savez(
        Path(folder) / f"{rank}.npz", **{name: x.addressable_data(0) for name, x in answers.items()}
    )
    jax.distributed.shutdown()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (interrupt, resume, resume_twice, distributed)}
    parts[sys.argv[1]](*sys.argv[2:])
