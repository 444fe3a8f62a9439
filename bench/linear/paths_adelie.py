"""adelie's side of the path benchmarks, run by its own interpreter.

Each line of input is a tolerance and a count of calls, and is answered with the least seconds.
"""

import sys
import time

import adelie
import numpy as np
import scipy.sparse

_FAMILIES = {
    "squared": adelie.glm.gaussian,
    "logistic": adelie.glm.binomial,
    "poisson": adelie.glm.poisson,
    "breslow": lambda y: adelie.glm.cox(np.zeros(len(y)), *y.T.copy(), tie_method="breslow"),
}


def main(folder: str) -> None:
    problem = np.load(f"{folder}/problem.npz")
    X = np.asfortranarray(problem["X"])
    if problem.get("is_sparse"):
        X = adelie.matrix.sparse(scipy.sparse.csc_matrix(X))
    y = problem["y"]
    alphas = problem["alphas"]
    family = _FAMILIES[str(problem["loss"])]
    options = {
        "intercept": bool(problem["intercept"]),
        "offsets": problem.get("offset"),
        "early_exit": False,
        "progress_bar": False,
        "max_iters": 10**7,
    }
    for line in sys.stdin:
        tol, calls = map(float, line.split())
        times = []
        for _ in range(int(calls)):
            start = time.perf_counter()
            state = adelie.grpnet(X, family(y), lmda_path=alphas, tol=tol, irls_tol=tol, **options)
            times.append(time.perf_counter() - start)
        np.save(f"{folder}/coefs.npy", state.betas.toarray())
        print(min(times), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
