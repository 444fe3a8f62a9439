"""Single fits of sparse designs in float64, with an intercept, to 1e-9·F(0)."""

import numpy as np
import scipy.sparse

from bench.common import data, race
from bench.common.options import Options
from bench.common.reference import Regression
from bench.linear import peers, problems, singles


def run(options: Options) -> None:
    sets = {
        name: loaded
        for name in ("mushrooms", "we8there")
        if (loaded := data.load(name, options.data)) is not None
    }
    if not sets:
        rng = np.random.default_rng(0)
        X = scipy.sparse.random_array((5000, 3000), density=0.005, rng=rng, format="csr")
        sets["random, 5000 × 3000"] = X, problems.planted(X, 100, rng)
    ratios = singles.RATIOS[:1] if options.quick else singles.RATIOS
    results = [
        singles.race_at(name, Regression(X, y), ratio, options)
        for name, (X, y) in sets.items()
        for ratio in ratios
        if options.selects(f"{name}, {ratio}")
    ]
    race.publish("sparse", results, peers.COORDINATE_DESCENT, options)
