"""Single fits of sparse designs in float64, with an intercept, to 1e-9·F(0)."""

import numpy as np
import scipy.sparse

from bench.common import data as datasets
from bench.common import race
from bench.common.options import Options
from bench.common.reference import Regression
from bench.linear import peers as lasso_peers
from bench.linear import problems as lasso_problems
from bench.linear import singles


def run(options: Options) -> None:
    sets = {
        name: loaded
        for name in ("mushrooms", "we8there")
        if (loaded := datasets.load(name, options.data)) is not None
    }
    if not sets:
        rng = np.random.default_rng(0)
        X = scipy.sparse.random_array((5000, 3000), density=0.005, rng=rng, format="csr")
        sets["random, 5000 × 3000"] = X, lasso_problems.planted(X, 100, rng)
    results = [
        singles.race_at(name, Regression(X, y), ratio, with_jaxopt=False)
        for name, (X, y) in sets.items()
        for ratio in ((0.1,) if options.quick else (0.1, 0.01))
    ]
    race.publish("sparse", results, lasso_peers.PACKAGES[:3])
