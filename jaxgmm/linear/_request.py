"""The arguments that every function of `jaxgmm.linear` takes."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgmm._core.checks import is_traced, require
from jaxgmm._core.status import Status
from jaxgmm._solve.options import Options
from jaxgmm._solve.result import warn_unless_converged
from jaxgmm.linear._inputs import Data, as_numbers
from jaxgmm.linear._result import Fit
from jaxgmm.prox import Custom, Penalty, Ridge

DEFAULT_STEPS = 50_000


class Request(NamedTuple):
    data: Data
    penalty: Penalty
    init: Any  # None, or coefficients and perhaps an intercept
    options: Options

    def announce(self, result: Fit) -> None:
        """Outside a transformation, raises for bad data and warns of any other failure."""
        if is_traced(result.status):
            return
        status = np.asarray(result.status)
        if status.any():
            if (status == Status.NON_FINITE).any():
                self.data.explain_failure()
            warn_unless_converged(result)


def checked(
    X: Any,
    y: Any,
    penalty: Any,
    *,
    loss: Any = "squared",
    fit_intercept: bool = True,
    sample_weight: Any = None,
    init: Any = None,
    method: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
    progress: bool = False,
    num_classes: int | None = None,
) -> Request:
    data = Data(X, y, loss, fit_intercept, sample_weight, num_classes)
    options = Options(
        method, tol, DEFAULT_STEPS if max_steps is None else max_steps, history, progress
    )
    return Request(data, _as_penalty(penalty), _as_start(init, data), options)


def _as_penalty(penalty: Any) -> Penalty:
    if penalty is None or isinstance(penalty, Penalty):
        return Ridge(0.0) if penalty is None else penalty
    if callable(penalty) and not isinstance(penalty, type):
        return Custom(penalty)
    raise TypeError(
        f"penalty must be a penalty from jaxgmm.prox, a function prox(v, step) or None, got {penalty!r}"
    )


def _as_start(init: Any, data: Data) -> tuple[Any, Any] | None:
    if init is None:
        return None
    coef, intercept = (
        (init.coef, init.intercept) if isinstance(init, Fit) else (as_numbers("init", init), None)
    )
    shape = (data.design.shape[1], *data.y.shape[1:])
    if coef.shape != shape:
        raise ValueError(f"init must have coefficients of shape {shape}, got {coef.shape}")
    require("init", coef, np.isfinite, "finite")
    return jax.tree.map(lambda part: part.astype(data.working_dtype), (coef, intercept))
