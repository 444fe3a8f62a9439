"""The losses, a file for each family. One imported here can be asked for by its name."""

from jaxgmm.linear._losses import base
from jaxgmm.linear._losses.cox import PartialLikelihood as PartialLikelihood
from jaxgmm.linear._losses.huber import HuberLoss as HuberLoss
from jaxgmm.linear._losses.logistic import Logistic as Logistic
from jaxgmm.linear._losses.multinomial import Multinomial as Multinomial
from jaxgmm.linear._losses.negative_binomial import NegativeBinomialLoss as NegativeBinomialLoss
from jaxgmm.linear._losses.poisson import Poisson as Poisson
from jaxgmm.linear._losses.squared import Squared as Squared
from jaxgmm.linear._losses.tweedie import Gamma as Gamma
from jaxgmm.linear._losses.tweedie import TweedieLoss as TweedieLoss

# A fit keeps the name of its loss. These have no parameters set, which `predict` does not need.
KINDS: dict[str, base.Loss] = {
    item.name: item()
    for item in globals().values()
    if isinstance(item, type) and issubclass(item, base.Loss)
}
NAMED = {name: loss for name, loss in KINDS.items() if not loss.needs_parameter}
