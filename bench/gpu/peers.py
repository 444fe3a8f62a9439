"""Other libraries' L1 solvers, for the GPU benchmark. Each gets its preferred layout for free."""

import math
import os
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import sklearn
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.parallel import Parallel, delayed

from bench.gpu.contest import Entry

_MOST_SWEEPS = 5000
_MOST_NEWTON_STEPS = 200
# A CPU solver gets a sample of a batch, with about this many Gram entries for each core.
_SAMPLE_WORK = 2**24
_CUML_LANES = 8


class Fits(NamedTuple):
    """Each lane has its own strength. Y has a column for each lane, or one for all."""

    X: Any
    Y: np.ndarray
    alphas: np.ndarray
    loss: str

    @property
    def is_batch(self) -> bool:
        return self.Y.shape[1] > 1


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cpu_sampling(fits: Fits) -> int:
    lanes = _cores() * max(_SAMPLE_WORK // fits.X.shape[1] ** 2, 1)
    return math.ceil(len(fits.alphas) / lanes)


def scikit_learn(fits: Fits) -> Entry:
    if fits.loss == "logistic":
        return _liblinear(fits)
    return _descent_on_all_cores(fits) if fits.is_batch else _descent(fits)


def _coordinate_descent(X: Any, y: Any, alphas: Any, tol: float, **gram: Any) -> np.ndarray:
    """A row for each strength, without scikit-learn's checks."""
    with sklearn.config_context(skip_parameter_validation=True), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        path = linear_model.lasso_path(
            X, y, alphas=alphas, tol=tol, max_iter=_MOST_SWEEPS, check_input=False, **gram
        )
    return path[1].T


def _descent(fits: Fits) -> Entry:
    """A fit or a path. Only the Gram matrix of a tall design can use more than one core."""
    y = np.ascontiguousarray(fits.Y[:, 0])
    is_tall = fits.X.shape[0] > fits.X.shape[1]
    X = fits.X if is_tall else np.asfortranarray(fits.X)

    def call(tol: float) -> np.ndarray:
        if is_tall:
            return _coordinate_descent(X, y, fits.alphas, tol, precompute=X.T @ X, Xy=y @ X)
        return _coordinate_descent(X, y, fits.alphas, tol, precompute=False)

    return Entry(call)


def _descend_lanes(gram: Any, targets: Any, correlations: Any, alphas: Any, tol: float) -> Any:
    # In the Gram form only the shape and the dtype of X are read.
    X = np.broadcast_to(np.float32(0), (targets.shape[1], len(gram)))
    gram = np.array(gram)
    return [
        _coordinate_descent(X, np.array(y), alphas, tol, precompute=gram, Xy=np.array(xy))[0]
        for y, xy in zip(targets, correlations, strict=True)
    ]


def _descent_on_all_cores(fits: Fits) -> Entry:
    """A process for each core, since the Python around each lane would hold threads back."""
    every = _cpu_sampling(fits)
    targets = np.ascontiguousarray(fits.Y.T[::every])
    gram = fits.X.T @ fits.X
    correlations = targets @ fits.X
    shares = np.array_split(np.arange(len(targets)), min(_cores(), len(targets)))

    def call(tol: float) -> np.ndarray:
        jobs = (
            delayed(_descend_lanes)(gram, targets[share], correlations[share], fits.alphas[:1], tol)
            for share in shares
        )
        return np.concatenate(Parallel(n_jobs=len(shares), max_nbytes=None)(jobs))

    return Entry(call, every=every, note="given the Gram matrix")


def _liblinear(fits: Fits) -> Entry:
    X = scipy.sparse.csr_matrix(fits.X, dtype=float)

    def call(tol: float) -> np.ndarray:
        model = linear_model.LogisticRegression(
            C=1 / (X.shape[0] * float(fits.alphas[0])),
            l1_ratio=1,
            solver="liblinear",
            fit_intercept=False,
            tol=tol,
            max_iter=_MOST_NEWTON_STEPS,
            random_state=0,
        )
        return model.fit(X, fits.Y[:, 0]).coef_

    return Entry(call, note="liblinear, on one core")


def spams(fits: Fits) -> Entry:
    """A homotopy method has no tolerance, so its efforts are the two precisions."""
    import spams

    # It forms the Gram matrix in each call, which scaling up a sample would charge many times.
    arrays = {
        dtype: (np.asfortranarray(fits.X, dtype), np.asfortranarray(fits.Y, dtype))
        for dtype in ("float32", "float64")
    }

    def call(dtype: str) -> Any:
        X, Y = arrays[dtype]
        strength = len(X) * float(fits.alphas[0])
        return spams.lasso(Y, D=X, lambda1=strength, mode=2, numThreads=_cores())

    return Entry(call, efforts=tuple(arrays), fetch=lambda codes: codes.toarray().T)


def cuml(fits: Fits) -> Entry:
    """It has no batches or paths, so each lane of a sample is a fit."""
    import cupy
    import cupyx.scipy.sparse
    from cuml import linear_model as gpu_models

    every = math.ceil(len(fits.alphas) / _CUML_LANES)
    n = fits.X.shape[0]
    if scipy.sparse.issparse(fits.X):
        X = cupyx.scipy.sparse.csr_matrix(scipy.sparse.csr_matrix(fits.X))
    else:
        X = cupy.asfortranarray(cupy.asarray(fits.X))
    targets = np.broadcast_to(fits.Y.T, (len(fits.alphas), n))[::every]
    lanes = list(zip(map(cupy.asarray, targets), fits.alphas[::every].tolist(), strict=True))

    def fit(y: Any, alpha: float, tol: float) -> Any:
        common = {"fit_intercept": False, "tol": tol, "max_iter": _MOST_SWEEPS}
        if fits.loss == "logistic":
            model = gpu_models.LogisticRegression(penalty="l1", C=1 / (n * alpha), **common)
        else:
            model = gpu_models.Lasso(alpha=alpha, **common)
        return model.fit(X, y).coef_

    def call(tol: float) -> list[Any]:
        coefficients = [fit(y, alpha, tol) for y, alpha in lanes]
        cupy.cuda.runtime.deviceSynchronize()
        return coefficients

    return Entry(
        call, every=every, fetch=lambda found: np.stack([cupy.asnumpy(w).ravel() for w in found])
    )
