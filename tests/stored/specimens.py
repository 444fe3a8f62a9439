"""What the files in `f277406/` hold, in the public interface alone.

`python -m tests.stored.specimens FOLDER` writes them. Run it once for each release whose formats
differ, into a new folder. Files that are already stored are never written again.
"""

import pickle
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp

import jaxgmm
from jaxgmm import linear, methods, prox

ALPHA = 0.05
STEPS = 7  # taken before each state was stored
_random = np.random.RandomState(0)
X = _random.randn(30, 6) * np.geomspace(1, 4, 6)
Y = X[:, :3] @ [2.0, -1.5, 1.0] + 0.3 * _random.randn(30)
SOLVER_METHODS = {"default": None, "agmm": methods.Restarted(methods.AGMM())}


def loss(w):
    return jnp.mean((X @ w - Y) ** 2) / 2


def product(w):
    return X @ w


def shrink(v, step, strength):
    return v - jnp.clip(v, -step * strength, step * strength)


def l1_norm(x, strength):
    return strength * jnp.sum(jnp.abs(x))


def jaxopt_shrink(v, strength, step):
    return shrink(v, step, strength)


def penalties():
    weights = np.array([1.0, 0.5, 2.0, 0.25, 3.0, 1.5])
    labels = ["b", "a", "b", "c", "a", "a"]
    return {
        "L1": prox.L1(0.3),
        "L1 weighted": prox.L1(weights, positive=True),
        "Ridge": prox.Ridge(0.3),
        "ElasticNet": prox.ElasticNet(0.3, 0.6, positive=True),
        "MCP": prox.MCP(0.3, 2.5),
        "SCAD": prox.SCAD(0.3, 3.5),
        "L2Norm": prox.L2Norm(0.3),
        "GroupLasso": prox.GroupLasso(0.3, labels, weights=[0.5, 4.0, 1.0]),
        "GroupLasso equal": prox.GroupLasso(0.3, [0, 0, 1, 1, 2, 2]),
        "GroupLasso by axis": prox.GroupLasso(0.3, axis=1, weights=[1.0, 2.0]),
        "SparseGroupLasso": prox.SparseGroupLasso(0.3, 0.4, labels),
        "Slope": prox.Slope(np.sort(weights)[::-1]),
        "TotalVariation": prox.TotalVariation(0.3),
        "Nuclear": prox.Nuclear(0.3),
        "Box": prox.Box(-0.5, weights),
        "NonNegative": prox.NonNegative(),
        "L1Ball": prox.L1Ball(1.5),
        "L2Ball": prox.L2Ball(1.5),
        "Simplex": prox.Simplex(2.0),
        "Halfspace": prox.Halfspace(weights, 0.5),
        "Affine": prox.Affine(X[:2], Y[:2]),
        "Shifted": prox.Shifted(prox.L1(0.3), weights),
        "Transformed": prox.Transformed(prox.L1(weights), flip, flip),
        "Custom": prox.Custom(shrink, l1_norm, params=(0.3,), separable=True),
    }


def flip(x):
    return x[::-1]


def all_methods():
    return {
        "AGMM": methods.AGMM(4, replace="max_norm", mu_f=0.01, inner="fgm", lipschitz_up=3.0),
        "ACGM": methods.AGMM(1, mu_psi=0.0),
        "GMM": methods.GMM(4, lower_bound=0.0, inner_steps=8, inner_tol=1e-12),
        "OriginalGMM": methods.OriginalGMM(4, lipschitz_down=0.8),
        "FISTA": methods.FISTA(lipschitz_up=3.0),
        "AMGS": methods.AMGS(lipschitz_down=0.8),
        "Restarted": methods.Restarted(methods.AGMM(), rule="adaptive", soft=False, backoff=3.0),
        "Restarted known": methods.Restarted(methods.AMGS(), mu=0.01, decrease=0.2),
        "QuasiNewton": methods.QuasiNewton(),
        "QuasiNewton guarded": methods.QuasiNewton(4, safeguard=methods.Restarted(methods.FISTA())),
    }


def optimizers():
    return {
        "gmm": jaxgmm.optax.gmm(prox.L1(ALPHA)),
        "gmm-agmm": jaxgmm.optax.gmm(prox.L1(ALPHA), SOLVER_METHODS["agmm"]),
        "proximal": jaxgmm.optax.proximal(optax.adam(0.05), prox.L1(ALPHA)),
    }


def further_proximals():
    """Those whose `gains` differ from Adam's in number, in shape or in meaning."""
    rate = optax.cosine_decay_schedule(0.05, 3000, 0.01)
    inner = {
        "momentum": optax.sgd(0.01, momentum=0.9),
        "clipped": optax.chain(optax.clip(0.5), optax.adam(rate)),
        "averaged": optax.chain(optax.adam(rate), optax.ema(0.9)),
        "centred": optax.rmsprop(rate, eps=1e-2, centered=True, momentum=0.5),
        "frozen": optax.chain(optax.trace(0.9), optax.set_to_zero()),
        "adan": optax.adan(rate),
    }
    return {name: jaxgmm.optax.proximal(one, prox.L1(ALPHA)) for name, one in inner.items()}


def interrupted(optimizer):
    """A run as it was stored, and its parameters after as many steps again."""
    w, state = train(optimizer, jnp.zeros(6), jax.jit(optimizer.init)(jnp.zeros(6)), STEPS)
    later, _ = train(optimizer, w, state, STEPS)
    return jax.device_get({"params": w, "state": state, "later": later})


def train(optimizer, w, state, steps):
    @jax.jit
    def step(w, state):
        value, grad = jax.value_and_grad(loss)(w)
        updates, state = optimizer.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(w, updates), state

    for _ in range(steps):
        w, state = step(w, state)
    return w, state


def solve(method, **options):
    return jaxgmm.minimize(loss, np.zeros(6), prox.L1(ALPHA), method=method, **options)


def results():
    return {
        "Solution": solve(None, history=True, max_steps=60, keep_state=True),
        "Fit": jaxgmm.lasso(X, Y, ALPHA),
        "Path": linear.path(X, Y > 0, prox.L1(1.0), [0.3, 0.1], loss="logistic"),
        "CrossValidation": linear.cross_validate(X, Y, prox.L1(1.0), [0.5, ALPHA], 3),
    }


def write(folder):
    def dump(name, item):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(item))

    def dump_both_ways(name, state):
        state = jax.device_get(state)
        dump(name, state)
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(folder.resolve() / name, state)

    dump("penalties", penalties())
    dump("methods", all_methods())
    dump("operator", linear.Operator(product, X.shape))
    dump("results", results())
    for name, method in SOLVER_METHODS.items():
        dump_both_ways(f"solver-{name}", solve(method, max_steps=STEPS, keep_state=True).state)
    for name, optimizer in optimizers().items():
        w, state = train(optimizer, jnp.zeros(6), optimizer.init(jnp.zeros(6)), STEPS)
        dump_both_ways(f"optax-{name}", {"params": w, "state": state})
    dump("optax-proximals", {name: interrupted(one) for name, one in further_proximals().items()})
    solver = jaxgmm.compat.ProximalGradient(loss, jaxopt_shrink, maxiter=STEPS, tol=0.0)
    dump("compat", jax.device_get(solver.run(np.zeros(6), ALPHA)))


if __name__ == "__main__":
    # The pickles must name this module's functions by its real name.
    from tests.stored import specimens

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxgmm.ConvergenceWarning)
    specimens.write(Path(sys.argv[1]))
