"""Bad settings raise errors that name them, or give a status where they are traced."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm import Status, minimize
from jaxgmm.methods import AGMM, AMGS, FISTA, GMM, OriginalGMM, Restarted

BAD = [
    (lambda: GMM(0), ValueError, "memory must be between 1 and 128"),
    (lambda: AGMM(129), ValueError, "memory must be between 1 and 128"),
    (lambda: OriginalGMM(4.0), TypeError, "memory must be a Python integer"),
    (lambda: GMM(replace="oldest"), ValueError, "replace must be one of 'cyclic', 'max_norm'"),
    (lambda: GMM(lower_bound=np.nan), ValueError, "lower_bound must be a number below inf"),
    (lambda: GMM(1, lower_bound=0), ValueError, "lower_bound needs a memory"),
    (lambda: GMM(mu_psi=-1), ValueError, "mu_psi must be finite and non-negative"),
    (lambda: AGMM(mu_f=np.inf), ValueError, "mu_f must be finite and non-negative"),
    (lambda: AGMM(mu_f=[1, 2]), ValueError, "mu_f must be a scalar"),
    (lambda: AGMM(mu_f="1"), TypeError, "mu_f must be a real number"),
    (lambda: AGMM(newton_steps=-1), ValueError, "newton_steps must be between"),
    (lambda: AGMM(inner="exact"), ValueError, "inner must be one of 'pairwise', 'fgm'"),
    (lambda: AGMM(inner_steps=-1), ValueError, "inner_steps must be between"),
    (lambda: AGMM(inner_tol=np.nan), ValueError, "inner_tol must be non-negative"),
    (lambda: FISTA(lipschitz_up=1), ValueError, "lipschitz_up must be finite and above 1"),
    (lambda: AMGS(lipschitz_down=1.1), ValueError, r"lipschitz_down must be in \(0, 1\]"),
    (
        lambda: jax.jit(lambda up: AMGS(lipschitz_up=up))(2.0),
        TypeError,
        "lipschitz_up is a static setting",
    ),
    (lambda: Restarted(OriginalGMM()), TypeError, "method must keep a guarantee"),
    (lambda: Restarted(Restarted(AGMM())), TypeError, "method must keep a guarantee"),
    (lambda: Restarted(AGMM), TypeError, "method must keep a guarantee"),
    (lambda: Restarted(AGMM(), rule="fixed"), ValueError, "rule must be one of"),
    (lambda: Restarted(AGMM(), rule="known"), ValueError, "mu goes with rule='known'"),
    (lambda: Restarted(AGMM(), rule="adaptive", mu=1), ValueError, "mu goes with rule='known'"),
    (lambda: Restarted(AGMM(), mu=0), ValueError, "mu must be finite and positive"),
    (lambda: Restarted(AGMM(), soft="hard"), TypeError, "soft must be True or False"),
    (
        lambda: Restarted(AGMM(), rule="adaptive", decrease=0.5),
        ValueError,
        "decrease must be between 0 and 0.5",
    ),
    (lambda: Restarted(AGMM(), mu=1, decrease=1), ValueError, "decrease must be between 0 and 1"),
    (lambda: Restarted(AGMM(), backoff=1), ValueError, "backoff must be finite and above 1"),
    (
        lambda: minimize(jnp.sum, np.ones(2), lambda v, step: v, method=GMM()),
        ValueError,
        "needs the penalty's value",
    ),
    (
        lambda: minimize(jnp.sum, np.ones(2), lambda v, step: v, method=Restarted(GMM())),
        ValueError,
        "GMM needs",
    ),
]


@pytest.mark.parametrize(("call", "kind", "words"), BAD, ids=[words for *_, words in BAD])
def test_a_bad_setting_is_named(call, kind, words):
    with pytest.raises(kind, match=words):
        call()


def test_a_bad_traced_setting_is_a_status():
    def solve(mu_f, mu):
        return minimize(
            lambda x: jnp.sum((x - 1) ** 2),
            np.zeros(2),
            method=Restarted(AGMM(1, mu_f=mu_f), mu=mu),
        )

    sol = jax.jit(jax.vmap(solve))(np.array([1, -1, np.nan, 1]), np.array([2.0, 2, 2, 0]))
    assert sol.status.tolist() == [Status.CONVERGED] + 3 * [Status.INVALID]


@pytest.mark.parametrize(("method", "order"), [(GMM(), 1), (AGMM(), 2), (FISTA(), 2), (AMGS(), 2)])
def test_the_default_decrease_follows_the_order(method, order):
    default, stated = Restarted(method, mu=1), Restarted(method, mu=1, decrease=math.exp(-order))
    assert jax.tree.structure(default) == jax.tree.structure(stated)
