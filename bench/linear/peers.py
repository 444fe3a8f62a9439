"""The peers' calls for one L1 problem. Each gets the memory layout that it prefers, for free."""

import functools
import importlib
import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from sklearn import linear_model

import jaxgmm
from bench.common.race import OURS, Entry
from bench.common.reference import Regression

PACKAGES = ("scikit-learn", "celer", "skglm", "jaxopt")


def installed(name: str) -> Any:
    """The module, or None."""
    return importlib.import_module(name) if importlib.util.find_spec(name) else None


def by_columns(X: Any) -> Any:
    return scipy.sparse.csc_matrix(X) if scipy.sparse.issparse(X) else np.asfortranarray(X)


def ours(problem: Regression, alpha: float) -> Entry:
    """A plain call on NumPy or SciPy inputs, so its checks and transfers count."""

    def call(tol: float) -> Any:
        fit = jaxgmm.lasso(
            problem.X, problem.y, alpha, loss=problem.loss, fit_intercept=problem.intercept, tol=tol
        )
        return fit.coef, fit.intercept

    return Entry(OURS, call)


def estimators(problem: Regression, alpha: float) -> list[tuple[str, Any]]:
    """Each is a function from a tolerance to an unfitted estimator."""
    celer, skglm, n = installed("celer"), installed("skglm"), len(problem.y)
    common = {"fit_intercept": problem.intercept, "max_iter": 20_000}
    if problem.loss == "logistic":
        options = {"C": 1 / (n * alpha), "fit_intercept": False, "max_iter": 200}
        liblinear = {"l1_ratio": 1, "solver": "liblinear", "random_state": 0}
        makers = [
            (
                "scikit-learn",
                functools.partial(linear_model.LogisticRegression, **options, **liblinear),
            ),
            ("celer", celer and functools.partial(celer.LogisticRegression, **options)),
            (
                "skglm",
                skglm
                and functools.partial(skglm.SparseLogisticRegression, alpha, fit_intercept=False),
            ),
        ]
    else:
        grams = (
            [False]
            if scipy.sparse.issparse(problem.X) or problem.X.shape[1] > 4 * n
            else [True, False]
        )
        makers = [
            ("scikit-learn", functools.partial(linear_model.Lasso, alpha, precompute=g, **common))
            for g in grams
        ]
        makers.append(
            (
                "celer",
                celer and functools.partial(celer.Lasso, alpha, fit_intercept=problem.intercept),
            )
        )
        makers.append(
            (
                "skglm",
                skglm and functools.partial(skglm.Lasso, alpha, fit_intercept=problem.intercept),
            )
        )
    return [(name, lambda tol, make=make: make(tol=tol)) for name, make in makers if make]


def coordinate_descent(problem: Regression, alpha: float) -> list[Entry]:
    X, y = by_columns(problem.X), problem.y

    def call(make: Any, tol: float) -> Any:
        model = make(tol)
        if isinstance(model, linear_model.Lasso) and type(model).__module__.startswith("sklearn"):
            model.set_params(copy_X=problem.intercept).fit(
                X, y, check_input=scipy.sparse.issparse(X)
            )
        else:
            model.fit(X, 2 * y - 1 if problem.loss == "logistic" else y)
        return model.coef_.ravel(), np.sum(model.intercept_)

    return [Entry(name, functools.partial(call, make)) for name, make in estimators(problem, alpha)]


def jaxopt_solve(X: Any, y: Any, alpha: Any, tol: Any, step: Any, loss: str = "squared") -> Any:
    """FISTA, with a line search if `step` is None."""
    jaxopt = installed("jaxopt")

    def misfit(w: Any, X: Any, y: Any) -> Any:
        z = X @ w
        return jnp.mean((z - y) ** 2 / 2 if loss == "squared" else jnp.logaddexp(0, z) - y * z)

    stepsize = 0.0 if step is None else lambda _: step
    options = {"maxiter": 5000, "tol": tol, "implicit_diff": False, "unroll": False}
    solver = jaxopt.ProximalGradient(misfit, jaxopt.prox.prox_lasso, stepsize=stepsize, **options)
    return solver.run(jnp.zeros(X.shape[1], X.dtype), alpha, X, y).params


_jitted_jaxopt = jax.jit(jaxopt_solve, static_argnames="loss")


def jaxopt(problem: Regression, alpha: float) -> list[Entry]:
    """On device arrays, with the step 1/L given for free, or with its line search."""
    if not installed("jaxopt"):
        return []
    X, y = jnp.asarray(problem.X), jnp.asarray(problem.y)
    gram = problem.X @ problem.X.T if len(y) < X.shape[1] else problem.X.T @ problem.X
    step = len(y) / np.linalg.eigvalsh(gram)[-1] * (4 if problem.loss == "logistic" else 1)

    def call(step: Any, tol: float) -> Any:
        return _jitted_jaxopt(X, y, alpha, tol, step, loss=problem.loss), 0.0

    return [Entry("jaxopt", functools.partial(call, choice)) for choice in (step, None)]
