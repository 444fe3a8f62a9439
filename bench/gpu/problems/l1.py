"""L1 fits on one design, for the GPU benchmark: a single fit, a batch of targets, or a path."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO

from bench.gpu import contest, fista, peers
from bench.gpu.contest import Entry, Judge
from bench.gpu.device import FLOAT_BYTES, Work
from bench.gpu.problems import certificate

_REFERENCE_SHARE = 0.1  # of the target, which the lower bound may use up
_INDEX_BYTES = 4


class L1Instance:
    """In float32 and with no intercept. Either y has a row for each lane, or alpha an entry."""

    target = 1e-6  # of F(0), in every lane

    def __init__(self, X: Any, y: np.ndarray, alpha: Any, loss: str = "squared") -> None:
        self.is_sparse = scipy.sparse.issparse(X)
        X = X.astype(np.float32, copy=False)
        y = np.asarray(y, np.float32)
        alpha = np.asarray(alpha, np.float32)
        Y = np.atleast_2d(y).T
        lanes = max(Y.shape[1], alpha.size)
        self.fits = peers.Fits(X=X, Y=Y, alphas=np.resize(alpha, lanes), loss=loss)
        design = X
        if self.is_sparse:
            # SciPy has sorted and summed the entries, which spares the solve doing so.
            X.sum_duplicates()
            stored = BCOO.from_scipy_sparse(X)
            parts = stored.data, stored.indices
            design = BCOO(parts, shape=X.shape, indices_sorted=True, unique_indices=True)
        self.arguments = jax.device_put((design, y, alpha))

    def gradient_work(self) -> Work:
        X, Y, alphas, _ = self.fits
        entries = X.nnz if self.is_sparse else X.size
        indices = _INDEX_BYTES * entries * self.is_sparse
        floats = entries + Y.size + X.shape[1] * len(alphas)
        return Work(flops=4 * entries * len(alphas), bytes=FLOAT_BYTES * floats + indices)

    @functools.cached_property
    def _certificate(self) -> certificate.Certificate:
        fits = self.fits
        return certificate.Certificate(fits.loss, self.arguments[0], fits.Y, fits.alphas)

    def judge(self, answer: Any, patience: float) -> Judge:
        gap = self._certificate.tighten(answer, _REFERENCE_SHARE * self.target, patience)
        note = f"Errors are bounds on F − F* over F(0), too large by at most {gap:.1g}."
        return Judge(self._certificate.error, note)

    def peers(self) -> dict[str, Callable[[], Entry]]:
        makers: dict[str, Callable[[], Entry]] = {
            contest.FISTA_JAX: self._fista_in_jax,
            contest.FISTA_TORCH: self._fista_in_torch,
            contest.CUML: functools.partial(peers.cuml, self.fits),
            "scikit-learn": functools.partial(peers.scikit_learn, self.fits),
        }
        if self.fits.is_batch:
            makers["SPAMS"] = functools.partial(peers.spams, self.fits)
        return makers

    def _fista_setup(self) -> fista.Setup:
        X, _, alphas, loss = self.fits
        setup = fista.Setup(
            gradient=functools.partial(_gradient, loss),
            x0=np.zeros((X.shape[1], len(alphas)), np.float32),
            alphas=alphas,
            lipschitz=self._certificate.lipschitz,
        )
        if loss == "squared" and X.shape[0] > X.shape[1] and not self.is_sparse:
            return setup._replace(gradient=_gram_gradient, prepare=_gram_form)
        return setup

    def _fista_in_jax(self) -> Entry:
        Y: Array = jax.device_put(self.fits.Y)
        return fista.in_jax(self._fista_setup(), (self.arguments[0], Y))

    def _fista_in_torch(self) -> Entry:
        X, Y, _, _ = self.fits
        # A sparse product is quick only by rows, so the transpose is stored too.
        return fista.in_torch(self._fista_setup(), (X, Y, X.T) if self.is_sparse else (X, Y))


def _gradient(loss: str, xp: Any, data: Any, W: Any) -> Any:
    X, Y, *stored_transpose = data
    Z = X @ W
    fitted = (1 + xp.tanh(Z / 2)) / 2 if loss == "logistic" else Z
    transpose = stored_transpose[0] if stored_transpose else X.T
    return transpose @ (fitted - Y) / len(Y)


def _gram_form(data: Any) -> tuple[Any, Any]:
    X, Y = data
    return X.T @ X / len(X), X.T @ Y / len(X)


def _gram_gradient(xp: Any, data: Any, W: Any) -> Any:
    gram, correlations = data
    return gram @ W - correlations
