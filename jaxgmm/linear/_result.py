"""What the functions of `jaxgmm.linear` return."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._solve.result import Outcome
from jaxgmm._solve.transforms.arguments import at_full_precision
from jaxgmm.linear._designs.base import Design
from jaxgmm.linear._inputs import as_design
from jaxgmm.linear._losses import NAMED


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Outcome):
    """A fitted linear model: a pytree of arrays.

    It has the fields of `Solution` but `x`, `aux` and `state`. Its `gap` is a duality gap, or `inf`
    where there is no dual.

    Attributes:
        coef: The coefficients, of shape (p,), or (p, k) for k targets or classes. Its zeros are
            exact.
        intercept: A scalar or k of them; zero without `fit_intercept`.
    """

    coef: Array
    intercept: Array
    _loss: str = dataclasses.field(metadata={"static": True})

    def predict(self, X: Any) -> Array:
        """The mean response for each row of X: probabilities, or rates.

        With a loss of your own it is Xw + b. A path or a batch of fits gives one set of
        predictions for each.
        """
        design = as_design(X)
        lanes = jnp.ndim(self.status)
        if design.shape[1] != self.coef.shape[lanes]:
            raise ValueError(
                f"X has {design.shape[1]} columns, but the model has {self.coef.shape[lanes]}"
            )
        return _predict(design, self.coef, self.intercept, self._loss, lanes)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Path(Fit):
    """Fits at several strengths: the fields of `Fit`, each with a leading axis.

    Attributes:
        alphas: The strength of each fit.
    """

    alphas: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CrossValidation:
    """The result of `cross_validate`: a pytree of arrays.

    Attributes:
        alphas: The strengths that were tried.
        losses: The mean held-out loss, alphas × folds.
        converged: Whether each of those fits converged.
        alpha: The strength with the least mean loss among those whose fits all converged, or NaN
            if there is none.
        fit: The fit on all rows at that strength.
    """

    alphas: Array
    losses: Array
    converged: Array
    alpha: Array
    fit: Fit

    def __repr__(self) -> str:
        return f"CrossValidation(alpha={self.alpha}, fit={self.fit})"


@functools.partial(jax.jit, static_argnums=(3, 4))
@at_full_precision
def _predict(design: Design, coef: Array, intercept: Array, loss: str, lanes: int) -> Array:
    def one(coef: Array, intercept: Array) -> Array:
        z = design.product(coef) + intercept[None]
        return NAMED[loss].mean(z) if loss in NAMED else z

    for _ in range(lanes):
        one = jax.vmap(one)
    return one(coef, intercept)
