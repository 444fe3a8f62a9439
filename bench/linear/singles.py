"""Single dense fits in float64, to 1e-9·F(0)."""

from bench.common import race
from bench.common.options import Options
from bench.common.reference import Regression
from bench.linear import peers
from bench.linear import problems as lasso_problems


def race_at(name: str, problem: Regression, ratio: float, with_jaxopt: bool) -> race.Result:
    alpha, depth = ratio * problem.alpha_max(), problem.null_value()
    ours = peers.ours(problem, alpha)
    coef, intercept = ours.call(1e-12)
    least = problem.l1_lower_bound(coef, intercept, alpha)
    entries = [
        ours,
        *peers.coordinate_descent(problem, alpha),
        *(peers.jaxopt(problem, alpha) if with_jaxopt else []),
    ]
    return race.race(
        f"{name}, {ratio}",
        entries,
        lambda x: (problem.l1_value(x[0], x[1], alpha) - least) / depth,
        1e-9,
    )


def run(options: Options) -> None:
    results = [
        race_at(name, problem, ratio, with_jaxopt=problem.loss == "squared")
        for name, problem in lasso_problems.dense(options.quick, options.data)
        for ratio in (0.1, 0.01)
    ]
    race.publish("singles", results, peers.PACKAGES)
