"""The losses, a file for each family. One that is listed here can be asked for by its name."""

from jaxgmm.linear._losses.base import Loss
from jaxgmm.linear._losses.logistic import Logistic
from jaxgmm.linear._losses.multinomial import Multinomial
from jaxgmm.linear._losses.poisson import Poisson
from jaxgmm.linear._losses.squared import Squared

NAMED: dict[str, Loss] = {
    "squared": Squared(),
    "logistic": Logistic(),
    "multinomial": Multinomial(),
    "poisson": Poisson(),
}
