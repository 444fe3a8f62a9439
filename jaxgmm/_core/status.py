"""How a solve can end."""

import enum
import inspect
import warnings


class Status(enum.IntEnum):
    """Why a solve stopped."""

    CONVERGED = 0  #: The residual is at most `tol`.
    MAX_STEPS = 1  #: The steps ran out first.
    STALLED = 2  #: Rounding stopped all progress before `tol` was met.
    NON_FINITE = 3  #: NaN or inf came from f, its gradient or the prox, and no shorter step helped.
    DIVERGED = 4  #: The objective seems to be unbounded below.
    INVALID = 5  #: A traced argument had a value that is not allowed.


class ConvergenceWarning(UserWarning):
    """A solve with concrete inputs ended with a status other than `CONVERGED`."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Emits a warning that points at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxgmm":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
