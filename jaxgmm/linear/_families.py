"""The losses that have a setting, as users hold them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._core.checks import one_of, real_scalar
from jaxgmm._core.node import static
from jaxgmm._core.storable import Arguments, Storable
from jaxgmm.linear._losses import (
    NAMED,
    HuberLoss,
    NegativeBinomialLoss,
    PartialLikelihood,
    TweedieLoss,
)
from jaxgmm.linear._losses.base import Loss
from jaxgmm.linear._losses.custom import CustomLoss

_POSITIVE = (lambda value: (value > 0) & (value < np.inf)), "positive and finite"


class Family(Storable):
    """An immutable pytree whose numbers are leaves, so they can be traced and batched."""

    def _loss(self) -> Loss:
        raise NotImplementedError

    def _arguments(self) -> Arguments:
        return {name.removeprefix("_"): value for name, value in self.__dict__.items()}

    def _rebuild(self, arguments: Arguments) -> None:
        # They were checked once, and may since have gained a batch axis.
        self._set(**{f"_{name}": value for name, value in arguments.items()})


class Tweedie(Family):
    """Half the unit deviance of a mean μ = exp(z) whose variance goes with μ to the `power`.

    Args:
        power: From 1, which is Poisson's loss, to 2, which is the Gamma loss. Between them y may
            be 0 or any positive number. Other powers are not convex under the log link.

    Examples:
        >>> from jaxgmm import linear
        >>> X, y = [[0.0], [0.0], [1.0], [1.0]], [0.0, 1.0, 2.5, 3.5]
        >>> model = linear.fit(X, y, None, loss=linear.Tweedie(1.5))
        >>> print(model.predict([[0.0], [1.0]]).round(2))
        [0.5 3. ]
    """

    _power: Any

    def __init__(self, power: ArrayLike) -> None:
        rule = "between 1 and 2, where the loss is convex"
        self._set(_power=real_scalar("power", power, lambda p: (p >= 1) & (p <= 2), rule))

    def _loss(self) -> Loss:
        return TweedieLoss(power=self._power)


class NegativeBinomial(Family):
    """Half the unit deviance of counts with the mean μ = exp(z).

    Args:
        dispersion: The variance is μ + dispersion·μ². It is given, and not estimated.
    """

    _dispersion: Any

    def __init__(self, dispersion: ArrayLike) -> None:
        self._set(_dispersion=real_scalar("dispersion", dispersion, *_POSITIVE))

    def _loss(self) -> Loss:
        return NegativeBinomialLoss(dispersion=self._dispersion)


class Huber(Family):
    """r²/2 for a residual r up to `delta` in size, and linear beyond.

    Args:
        delta: In the units of y. No scale is estimated.
    """

    _delta: Any

    def __init__(self, delta: ArrayLike) -> None:
        self._set(_delta=real_scalar("delta", delta, *_POSITIVE))

    def _loss(self) -> Loss:
        return HuberLoss(delta=self._delta)


class Cox(Family):
    """The negative log partial likelihood of proportional hazards, over the total weight.

    y has two columns: the time, and 1 for an event or 0 for a censored row. The records of
    scikit-survival serve too. There is no intercept, and `predict` gives the relative hazard.

    Args:
        ties: How events at one time are treated: `"efron"` or `"breslow"`.
    """

    _ties: str = static()

    def __init__(self, ties: str = "efron") -> None:
        self._set(_ties=one_of("ties", ties, ("efron", "breslow")))

    def _loss(self) -> Loss:
        return PartialLikelihood(is_efron=self._ties == "efron")


LossLike = str | Family | Callable[[Array, Array], Array]


def as_loss(loss: LossLike) -> Loss:
    if isinstance(loss, Family):
        # A mapped or batched family has not been through its constructor.
        return type(loss)(**loss._arguments())._loss()
    if isinstance(loss, type) and issubclass(loss, Family):
        raise TypeError(f"loss must be an instance, as in linear.{loss.__name__}(...), not a class")
    if callable(loss):
        return CustomLoss(loss)
    if not (isinstance(loss, str) and loss in NAMED):
        raise ValueError(
            f"loss must be one of {', '.join(map(repr, NAMED))}, a function, or a linear.Tweedie, "
            f"NegativeBinomial, Huber or Cox, got {loss!r}"
        )
    return NAMED[loss]
