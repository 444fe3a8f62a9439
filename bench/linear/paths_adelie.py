"""adelie's side of the path benchmark, run by its own interpreter. Each line of input is a tolerance and a count."""

import sys
import time

import adelie
import numpy as np


def main(folder: str) -> None:
    problem = np.load(f"{folder}/problem.npz")
    X, y, alphas = np.asfortranarray(problem["X"]), problem["y"], problem["alphas"]
    family = adelie.glm.binomial if problem["loss"] == "logistic" else adelie.glm.gaussian
    for line in sys.stdin:
        tol, times = float(line.split()[0]), []
        options = {
            "intercept": False,
            "early_exit": False,
            "progress_bar": False,
            "tol": tol,
            "irls_tol": tol,
        }
        for _ in range(int(line.split()[1])):
            start = time.perf_counter()
            state = adelie.grpnet(X, family(y), lmda_path=alphas, max_iters=10**7, **options)
            times.append(time.perf_counter() - start)
        np.save(f"{folder}/coefs.npy", state.betas.toarray())
        print(min(times), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
