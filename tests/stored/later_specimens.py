"""What the files in `469d30d/` hold: all of `specimens`, and the types that this release added.

`python -m tests.stored.later_specimens FOLDER` writes them, once.
"""

import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxgmm
from jaxgmm import estimators, linear, methods, prox
from tests.stored import specimens
from tests.stored.specimens import ALPHA, STEPS, X, Y

COUNTS = np.round(np.exp(Y / 6))
DIFFERENCES = np.diff(np.eye(6), axis=0)
FRAME = pd.DataFrame(X, columns=list("abcdef"))


def fused():
    return prox.L1(ALPHA) + prox.Composed(prox.L1(ALPHA), DIFFERENCES)


def settings():
    return {
        "a sum": prox.L1(0.3) + prox.Box(-1.0, 2.0),
        "fused": fused(),
        "Composed with a function": prox.Composed(prox.L1(0.3), specimens.product),
        "Along": prox.Along(prox.L2Ball(1.0), 0),
        "TopK": prox.TopK(2),
        "NOfM": prox.NOfM(1, 3),
        "of an image": prox.TotalVariation(0.3, axis=(0, 1), isotropic=False),
        "PrimalDual": methods.PrimalDual(mu_f=0.5),
        "Huber": linear.Huber(1.35),
        "Tweedie": linear.Tweedie(1.5),
        "NegativeBinomial": linear.NegativeBinomial(0.5),
        "Cox": linear.Cox("breslow"),
    }


def solve_fused(**options):
    return jaxgmm.minimize(specimens.loss, np.zeros(6), fused(), **options)


def fits():
    """Each with its predictions for `X`."""
    survival = np.c_[np.exp(-Y / 6), np.arange(30) % 4 > 0]
    made = {
        "named": jaxgmm.lasso(FRAME, Y, ALPHA, standardize=True),
        "Cox": jaxgmm.lasso(X, survival, ALPHA, loss="cox"),
        "Tweedie": jaxgmm.lasso(X, COUNTS, ALPHA, loss=linear.Tweedie(1.5), offset=X[:, 5] / 9),
    }
    return {name: (fit, np.asarray(fit.predict(X))) for name, fit in made.items()}


def fitted_estimators():
    """Each with its target, and its predictions for `X`."""
    tasks = np.c_[Y, -Y]
    targets = {
        estimators.Lasso(ALPHA, penalty_factor=np.arange(6.0)): Y,
        estimators.LassoCV(alphas=5, cv=3): Y,
        estimators.MultiTaskLasso(ALPHA): tasks,
        estimators.MultiTaskElasticNet(ALPHA): tasks,
        estimators.MultiTaskLassoCV(alphas=5, cv=3): tasks,
        estimators.GLMRegressor(prox.L1(ALPHA), loss=linear.Huber(1.35)): Y,
        estimators.GLMRegressorCV(prox.L1(1.0), alphas=5, cv=3): Y,
        estimators.GLMClassifier(prox.L1(ALPHA)): Y > 0,
        estimators.GLMClassifierCV(prox.L1(1.0), alphas=[0.3, ALPHA], cv=3): Y > 0,
    }
    return {type(one).__name__: (one.fit(X, y), y, one.predict(X)) for one, y in targets.items()}


def write(folder):
    specimens.write(folder)
    items = {
        "settings": settings(),
        "gram": linear.Gram(X.T @ X / 30, X.T @ Y / 30, Y @ Y / 30),
        "fits": fits(),
        "estimators": fitted_estimators(),
        "solver-fused": jax.device_get(solve_fused(max_steps=STEPS, keep_state=True).state),
    }
    for name, item in items.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(item))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxgmm.ConvergenceWarning)
    write(Path(sys.argv[1]))
