"""A slice of `python -m bench sweep_linear`, and checks on its references and its verdicts."""

import numpy as np
import pytest

from bench.linear.sweep import awkward, ordinary
from bench.linear.sweep.case import Family
from bench.linear.sweep.verdicts import Problem, judge


def awkward_family(loss, penalty, dtype):
    (family,) = (f for f in awkward.FAMILIES if (*f[:2], f.dtype) == (loss, penalty, dtype))
    return family


def hold(problems, least_converged):
    verdicts = {problem.name: judge(problem) for problem in problems}
    assert [name for name, seen in verdicts.items() if seen.wrong or seen.false_gap] == []
    assert np.mean([seen.status == "CONVERGED" for seen in verdicts.values()]) >= least_converged
    assert np.mean([seen.sharp for seen in verdicts.values()]) >= 0.75


@pytest.mark.slow
@pytest.mark.parametrize("family", ordinary.FAMILIES[::11], ids=lambda family: family.name)
def test_a_slice_of_the_ordinary_problems(family: Family):
    hold([Problem(family, "ordinary", seed) for seed in range(20)], least_converged=0.95)
