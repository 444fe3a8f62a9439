"""Counts on the paper's own problems, of which `python -m bench paper` gives the full tables."""

import pytest

from bench.common import report
from bench.paper import printed as paper_printed
from bench.paper import runner as paper_runner
from bench.paper import synthetic
from jaxgmm.methods import AGMM, Restarted

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _strict_promotion():
    """Off here, since these run the benchmark's code too."""


@pytest.mark.parametrize("memory", [1, 16])
@pytest.mark.parametrize("method", ["GMM-C", "AGMM-C", "ASRM"])
def test_iterations_are_near_the_printed_ones(method, memory):
    # These two vary least between instances.
    for name in ("RR", "EN"):
        done = paper_runner.run_paper(method, memory, paper_runner.task(name, 0))
        assert done.needed == pytest.approx(paper_printed.cell(name, method, memory)[0], rel=0.25)


def test_memory_saves_gradients_and_a_bare_prox_costs_few():
    def gradients(method, bare):
        # Rounding alone can move the count of one instance by half.
        tasks = [paper_runner.task(name, seed) for name in synthetic.NAMES for seed in range(3)]
        results = [paper_runner.solve(method, task, bare) for task in tasks]
        assert all(done.error <= paper_runner.ACCURACY for done in results)
        return report.geometric_mean(int(done.grads) for done in results)

    default = gradients(Restarted(AGMM()), False)
    assert default <= gradients(Restarted(AGMM(1), rule="gradient"), False)
    assert gradients(Restarted(AGMM()), True) <= 1.1 * default
