"""Fitting one linear model."""

from typing import Any

from jax.typing import ArrayLike

from jaxgmm.linear._families import LossLike
from jaxgmm.linear._pipeline import solve
from jaxgmm.linear._request import checked, with_names
from jaxgmm.linear._result import Fit
from jaxgmm.methods import Method
from jaxgmm.prox import L1


def fit(
    X: Any,
    y: Any,
    penalty: Any,
    *,
    loss: LossLike = "squared",
    fit_intercept: bool = True,
    sample_weight: Any = None,
    init: Any = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    history: bool = False,
    progress: bool = False,
    num_classes: int | None = None,
    strict_derivatives: bool = True,
    offset: Any = None,
    standardize: bool = False,
) -> Fit:
    """Minimises the weighted mean of loss(Xw + b + offset, y), plus Ψ(w).

    Columns are centred and rescaled inside, which, unlike `standardize`, leaves the objective as
    it is.

    Args:
        X: An n × p array, a SciPy sparse matrix, a BCOO matrix, an `Operator` or a `Gram`.
        y: n targets, or an n × k matrix of them, which is one problem. `None` beside a `Gram`.
        penalty: A penalty from `jaxgmm.prox`, a function `prox(v, step)`, or `None`.
        loss: `"squared"` (halved), `"logistic"` (y is 0, 1 or a proportion), `"multinomial"`
            (y is 0 to k − 1, or one-hot), `"poisson"` or `"gamma"` (half the deviance), `"cox"`
            (y has the columns time and event), a `Tweedie`, `NegativeBinomial`, `Huber` or `Cox`,
            or a smooth convex function `loss(z, y)` with a value for each sample.
        fit_intercept: Whether there is a b. It is never penalised, and Cox's model has none.
        sample_weight: A non-negative weight for each row.
        init: The start: an earlier fit, or coefficients.
        method: One of `jaxgmm.methods`, for the steps of each round. `None` chooses by the shape
            of X.
        tol: The bound on `residual`, which is gap/F(0) where there is a dual. The default is 1e-6
            in float32 and 1e-10 in float64.
        max_steps: The most accepted steps, 50,000 by default. Static when `history` is on.
        history: Record each step in `Fit.history`.
        progress: Show a progress bar.
        num_classes: k for the multinomial loss. Needed only if the labels are traced.
        strict_derivatives: Whether an unconverged or ill-conditioned solve has derivatives of NaN.
            With `False` it has the best finite estimate at the point returned.
        offset: A known part of the predictor, such as the logarithm of an exposure: a number for
            each row, or for each row and target.
        standardize: Whether the penalty sees each coefficient times the weighted standard
            deviation of its column, as in glmnet. `coef` stays in the units of X.

    Returns:
        A `Fit`. Outside `jit` and `vmap`, one that has not converged comes with a
        `ConvergenceWarning`; inside them, read its `status`.

    Examples:
        >>> import jaxgmm
        >>> X, y = [[0.0], [1.0], [2.0], [3.0]], [0, 0, 1, 1]
        >>> model = jaxgmm.linear.fit(X, y, jaxgmm.prox.L1(0.1), loss="logistic")
        >>> print(model.converged, model.predict([[1.5]]).round(3))
        True [0.5]
    """
    request = checked(
        X,
        y,
        penalty,
        loss=loss,
        fit_intercept=fit_intercept,
        sample_weight=sample_weight,
        init=init,
        method=method,
        tol=tol,
        max_steps=max_steps,
        history=history,
        progress=progress,
        num_classes=num_classes,
        strict_derivatives=strict_derivatives,
        offset=offset,
        standardize=standardize,
    )
    result = solve(request.for_fit())
    request.announce(result)
    return with_names(result, X)


def lasso(X: Any, y: Any, alpha: ArrayLike, **options: Any) -> Fit:
    """Minimises ‖y − Xw − b‖²/(2n) + α‖w‖₁.

    It is `linear.fit` with `prox.L1(alpha)`, and takes its options.

    Examples:
        >>> import jaxgmm
        >>> X = [[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0]]
        >>> model = jaxgmm.lasso(X, [3.0, -3.0, 0.1, -0.1], 0.5)
        >>> print(model.coef.round(4))
        [2. 0.]
    """
    return fit(X, y, L1(alpha), **options)
