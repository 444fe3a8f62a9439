"""The losses, a file for each family. One imported here can be asked for by its name."""

from jaxgmm.linear._losses import base
from jaxgmm.linear._losses.logistic import Logistic as Logistic
from jaxgmm.linear._losses.multinomial import Multinomial as Multinomial
from jaxgmm.linear._losses.poisson import Poisson as Poisson
from jaxgmm.linear._losses.squared import Squared as Squared

NAMED: dict[str, base.Loss] = {
    item.name: item()
    for item in globals().values()
    if isinstance(item, type) and issubclass(item, base.Loss)
}
