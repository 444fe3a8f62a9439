"""Every layout gives the one-device answer, and moves only what it must."""

import ipaddress
import socket

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxgmm.optax
from jaxgmm import lasso, linear, methods, minimize, prox
from tests.pipelines import children
from tests.pipelines.hlo import collectives
from tests.pipelines.problems import (
    LEAN,
    METHODS,
    assert_close,
    reference_lasso,
    regression,
    squared_loss,
)

slow = pytest.mark.slow
N, WIDTH = 96, 640
X, Y = regression(N, WIDTH)
ALPHAS = np.linspace(0.2, 0.5, 8)
# The specs of X, y and x.
LAYOUTS = {"rows": (P("d"), P("d"), P()), "columns": (P(None, "d"), P(), P("d"))}


def mesh(kind):
    return jax.make_mesh((8,), ("d",), axis_types=(kind,))


def put(kind, arrays, specs):
    return [
        jax.device_put(a, NamedSharding(mesh(kind), spec))
        for a, spec in zip(arrays, specs, strict=True)
    ]


def compiled_and_run(function, *args):
    program = jax.jit(function).lower(*args).compile()
    return collectives(program), program(*args)


def assert_only_vectors_move(found, layout):
    """A gradient for rows, and predictions for columns. No X, x or stack of them is gathered."""
    assert {collective.kind for collective in found} == {"all-reduce"}
    sizes = {size for collective in found if collective.loops for size in collective.sizes}
    assert max(sizes) == (WIDTH if layout == "rows" else N)


def assert_counts(found, most):
    """The search that confirms a stop is counted apart, since it runs for a few gradients."""
    confirms = [collective.confirms for collective in found if collective.loops]
    assert confirms.count(False) <= most
    assert 0 < confirms.count(True) <= 16


def by_minimize(method):
    return lambda X, y, start: minimize(
        squared_loss, start, prox.L1(0.2), args=(X, y), method=method, keep_state=True
    )


@pytest.mark.parametrize(
    ("layout", "kind", "most"),
    [
        ("rows", AxisType.Auto, 4),
        ("columns", AxisType.Explicit, 10),
        pytest.param("rows", AxisType.Explicit, 4, marks=slow),
        pytest.param("columns", AxisType.Auto, 10, marks=slow),
    ],
)
def test_the_bundle_method_moves_few_vectors(layout, kind, most):
    arguments = put(kind, (X, Y, np.zeros(WIDTH)), LAYOUTS[layout])
    found, sol = compiled_and_run(by_minimize(methods.Restarted(methods.AGMM())), *arguments)
    assert_close(sol.x, reference_lasso(X, Y, 0.2), 1e-6)
    assert_only_vectors_move(found, layout)
    # In all loops and branches, the probe for L included.
    assert_counts(found, most)
    bundle = max(jax.tree.leaves(sol.state), key=np.size)
    assert bundle.addressable_data(0).shape == (7, WIDTH if layout == "rows" else WIDTH // 8)
    assert sol.x.sharding.is_equivalent_to(arguments[2].sharding, 1)


@slow
@pytest.mark.parametrize(("layout", "most"), [("rows", 5), ("columns", 17)])
def test_the_default_method_moves_few_vectors(layout, most):
    found, sol = compiled_and_run(
        by_minimize(None), *put(AxisType.Auto, (X, Y, np.zeros(WIDTH)), LAYOUTS[layout])
    )
    assert_close(sol.x, reference_lasso(X, Y, 0.2), 1e-6)
    assert_only_vectors_move(found, layout)
    assert_counts(found, most)


@pytest.mark.parametrize(
    ("layout", "kind", "most"),
    [("rows", AxisType.Explicit, 11), pytest.param("columns", AxisType.Auto, 28, marks=slow)],
)
def test_a_wide_linear_model_moves_few_vectors(layout, kind, most):
    found, fit = compiled_and_run(
        lambda X, y: lasso(X, y, 0.2), *put(kind, (X, Y), LAYOUTS[layout][:2])
    )
    assert_close(fit.coef, reference_lasso(X, Y, 0.2, fit_intercept=True), 1e-6)
    assert_only_vectors_move(found, layout)
    assert sum(collective.loops > 0 and not collective.audit for collective in found) <= most
    assert sum(collective.loops > 0 and collective.audit for collective in found) <= 10


@slow
def test_a_tall_linear_model_sums_its_gram_matrix_once():
    X, y = regression(400, 24)
    found, fit = compiled_and_run(
        lambda X, y: lasso(X, y, 0.1), *put(AxisType.Auto, (X, y), LAYOUTS["rows"][:2])
    )
    assert_close(fit.coef, reference_lasso(X, y, 0.1, fit_intercept=True), 1e-6)
    assert {
        (collective.kind, collective.loops) for collective in found if not collective.audit
    } == {("all-reduce", 0)}
    assert {collective.kind for collective in found} == {"all-reduce"}
    assert sum(24 * 24 in collective.sizes for collective in found) == 1


def lane(alpha):
    return minimize(squared_loss, jnp.zeros(WIDTH), prox.L1(alpha), args=(X, Y), method=LEAN).x


def linear_lane(alpha):
    return lasso(X, Y, alpha, fit_intercept=False).coef


def by_device(function, in_specs=P("d"), out_specs=P("d")):  # noqa: B008
    return jax.shard_map(
        function, mesh=mesh(AxisType.Explicit), in_specs=in_specs, out_specs=out_specs
    )


def assert_lanes_are_solved(answers):
    for alpha, answer in zip(ALPHAS, np.array(answers), strict=True):
        assert_close(answer, reference_lasso(X, Y, alpha), 1e-6)


@pytest.mark.parametrize("solve", [lane, pytest.param(linear_lane, marks=slow)])
def test_a_batch_under_shard_map_moves_nothing(solve):
    found, answers = compiled_and_run(
        by_device(jax.vmap(solve)), *put(AxisType.Explicit, [ALPHAS], [P("d")])
    )
    assert_lanes_are_solved(answers)
    assert not found


@slow
@pytest.mark.parametrize(
    ("solve", "kind"),
    [(lane, AxisType.Auto), (lane, AxisType.Explicit), (linear_lane, AxisType.Explicit)],
)
def test_a_sharded_batch_moves_only_flags(solve, kind):
    with jax.set_mesh(mesh(kind)):
        found, answers = compiled_and_run(jax.vmap(solve), *put(kind, [ALPHAS], [P("d")]))
    assert_lanes_are_solved(answers)
    # XLA does not split `top_k` by lane, so between rounds a linear model gathers the
    # scores of its columns.
    in_steps = [collective for collective in found if solve is lane or collective.loops > 1]
    assert {(collective.kind, max(collective.sizes)) for collective in in_steps} == {
        ("all-reduce", 1)
    }
    assert max(max(collective.sizes) for collective in found) <= len(ALPHAS) * WIDTH


@slow
@pytest.mark.parametrize("layout", ["automatic", "explicit", "shard_map"])
def test_the_proposers_solve_a_sharded_batch(layout):
    """The weakest strengths outgrow the active set, so the splitting runs too."""
    design = X[:, :200]
    alphas = np.geomspace(0.5, 0.004, 128)
    batch = jax.vmap(lambda alpha: lasso(design, Y, alpha, fit_intercept=False))
    kind = AxisType.Auto if layout == "automatic" else AxisType.Explicit
    with jax.set_mesh(mesh(kind)):
        solve = by_device(batch) if layout == "shard_map" else batch
        found, fits = compiled_and_run(solve, *put(kind, [alphas], [P("d")]))
    fits = jax.device_get(fits)
    assert fits.converged.all() and np.mean(fits.num_grads <= fits.num_steps + 2) > 0.9
    assert np.count_nonzero(fits.coef[-1]) > 64
    for alpha, answer in zip(alphas[::-9], fits.coef[::-9], strict=True):
        assert_close(answer, reference_lasso(design, Y, alpha), 1e-5)
    # Only flags move, but for the scores that a round may gather, as above.
    large = [collective.sizes for collective in found if max(collective.sizes) > 1]
    assert [max(sizes) for sizes in large] in ([], [fits.coef.size])


def every_solver():
    def with_method(method):
        return lambda alpha: (
            minimize(squared_loss, jnp.zeros(WIDTH), prox.L1(alpha), args=(X, Y), method=method).x
        )

    tall, target = regression(2000, 100)
    return {
        **{name: with_method(method) for name, method in METHODS.items()},
        "working sets": linear_lane,
        "gram": lambda alpha: lasso(alpha * tall, target, 0.1).coef,
        "path": lambda alpha: linear.path(X, Y, prox.L1(1.0), alpha * np.array([2, 1])).coef[1],
        "own loss": lambda alpha: (
            linear.fit(X, alpha * Y, prox.L1(0.1), loss=optax.huber_loss).coef
        ),
    }


@slow
@pytest.mark.parametrize("name", every_solver())
def test_every_solver_keeps_its_types_in_a_sharded_batch(name):
    batch, (alphas,) = (
        jax.vmap(every_solver()[name]),
        put(AxisType.Explicit, [np.tile(ALPHAS, 20)], [P("d")]),
    )
    with jax.set_mesh(mesh(AxisType.Explicit)):
        for function in (batch, by_device(batch)):
            assert jax.eval_shape(function, alphas).sharding.spec == P("d", None)


def closed_form_slope(alpha):
    signs = np.sign(reference_lasso(X, Y, alpha))
    slope, active = np.zeros(WIDTH), X[:, signs != 0]
    slope[signs != 0] = -N * np.linalg.solve(active.T @ active, signs[signs != 0])
    return slope


def test_rows_under_shard_map_are_solved_and_differentiated():
    def solve(X, y, alpha):
        def loss(w):
            return jax.lax.pmean(squared_loss(w, X, y), "d")

        return minimize(loss, jnp.zeros(WIDTH), prox.L1(alpha), method=LEAN).x

    def total(*arguments):
        x = by_device(solve, (P("d"), P("d"), P()), P())(*arguments)
        return x @ np.cos(np.arange(WIDTH)), x

    arguments = put(AxisType.Explicit, (X, Y), LAYOUTS["rows"][:2])
    found, (slope, x) = compiled_and_run(jax.grad(total, 2, has_aux=True), *arguments, 0.2)
    assert_close(x, reference_lasso(X, Y, 0.2), 1e-6)
    assert_close(slope, closed_form_slope(0.2) @ np.cos(np.arange(WIDTH)), 1e-6)
    assert_only_vectors_move(found, "rows")


@slow
def test_a_function_written_for_explicit_axes_may_close_over_its_data():
    def total(X, start, alpha):
        def loss(w):
            return jnp.mean((jnp.dot(X, w, out_sharding=P()) - Y) ** 2) / 2

        return jnp.sum(minimize(loss, start, prox.L1(alpha), method=LEAN).x)

    with jax.set_mesh(mesh(AxisType.Explicit)):
        arguments = put(AxisType.Explicit, (X, np.zeros(WIDTH)), LAYOUTS["columns"][::2])
        found, slope = compiled_and_run(jax.grad(total, 2), *arguments, 0.2)
    assert_close(slope, closed_form_slope(0.2).sum(), 1e-6)
    assert_only_vectors_move(found, "columns")


@slow
@pytest.mark.parametrize("name", ["gmm", "proximal"])
def test_optax_trains_sharded_parameters(name):
    penalty = prox.L1(0.2)
    optimizer = (
        jaxgmm.optax.gmm(penalty, LEAN)
        if name == "gmm"
        else jaxgmm.optax.proximal(optax.sgd(0.05), penalty)
    )

    def train(X, w, state):
        def loss(w):
            return jnp.mean((jnp.dot(X, w, out_sharding=P()) - Y) ** 2) / 2

        def step(_, carry):
            updates, state = optimizer.update(
                jax.grad(loss)(carry[0]), carry[1], carry[0], value_fn=loss
            )
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, 1000, step, (w, state))[0]

    with jax.set_mesh(mesh(AxisType.Explicit)):
        sharded, start = put(AxisType.Explicit, (X, np.zeros(WIDTH)), LAYOUTS["columns"][::2])
        found, w = compiled_and_run(train, sharded, start, optimizer.init(start))
    assert_close(w, reference_lasso(X, Y, 0.2), 1e-6)
    assert_only_vectors_move(found, "columns")


def test_parameters_split_by_shard_map_are_refused():
    def solve(start):
        return minimize(lambda w: jax.lax.psum(w @ w, "d"), start).x

    with pytest.raises(ValueError, match="outside shard_map"):
        jax.eval_shape(by_device(solve), *put(AxisType.Explicit, [np.ones(8)], [P("d")]))


@slow
def test_two_processes_give_the_one_device_answer(tmp_path):
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("gloo listens on the address of the host's name, which here is not loopback")
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    children.finish(*(children.start("distributed", rank, port, tmp_path) for rank in (0, 1)))

    first, second = (np.load(tmp_path / f"{rank}.npz") for rank in (0, 1))
    expected = reference_lasso(children.X, children.Y, 0.05)
    columns = np.concatenate([first["columns"], second["columns"]])
    for answer in (
        first["rows"],
        second["rows"],
        first["lasso"],
        second["lasso"],
        columns,
        first["batch"][0],
    ):
        assert_close(answer, expected, 1e-5)
    assert_close(second["batch"][0], reference_lasso(children.X, children.Y, 0.2), 1e-5)
