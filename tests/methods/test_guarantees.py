"""What the paper proves, asserted at every step on random convex problems."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm.methods import AGMM, AMGS, FISTA, GMM, OriginalGMM, Restarted
from tests.methods.convex import PASSES, SIZE, passes, pick, steps

ROUNDING = 1e-11  # F is of order 100


def erratic(program, start, live):
    """An inner solver that knows nothing of the problem: arbitrary weights on the filled slots."""
    weights = jnp.where(program.filled, jnp.sin(1e4 * program.gradient(start)) ** 8 + 1e-9, 0)
    return weights / jnp.sum(weights), jnp.int32(1)


def gmm(case):
    return GMM(4, lower_bound=case.value(case.solution, jnp))


def gmm_paper(case):
    return GMM(4, replace="max_norm", inner="fgm")


def gmm_erratic(case):
    return GMM(3, lower_bound=case.value(case.solution, jnp) - 1e-3)._replace(_inner=erratic)


def agmm(case):
    return AGMM(5, mu_f=case.mu_f)


def agmm_paper(case):
    return AGMM(4, mu_f=case.mu_f, replace="max_norm", inner="fgm")


def agmm_erratic(case):
    return AGMM(3, mu_f=case.mu_f, newton_steps=3)._replace(_inner=erratic)


def soft(case):
    return Restarted(AGMM(5), rule="adaptive")


def hard(case):
    return Restarted(AGMM(4, replace="max_norm"), soft=False)


def known(case):
    return Restarted(AGMM(5), mu=jnp.where(case.mu > 0, case.mu, 1e-9))


def known_gmm(case):
    return Restarted(GMM(4), soft=False, mu=jnp.where(case.mu > 0, case.mu, 1e-9))


def restarted_fista(case):
    return Restarted(FISTA(), rule="gradient")


def restarted_amgs(case):
    return Restarted(AMGS(), rule="function")


def original(case):
    return OriginalGMM(4)


GMMS, AGMMS, RESTARTS = (
    [gmm, gmm_paper, gmm_erratic],
    [agmm, agmm_paper, agmm_erratic],
    [soft, hard, known],
)


def model(build, case, state):
    """The slopes of all slots, the bundle, the centre of its offsets, and the cuts' curvature."""
    memory = state.memory.inner if build in RESTARTS else state.memory
    rows = memory.bundle.rows.x
    if build in GMMS:
        return np.vstack([np.zeros(SIZE), rows]), memory.bundle, state.iterate.point.x, 0
    return (
        np.vstack([memory.aggregate.x, rows]),
        memory.bundle,
        memory.anchor.x,
        case.mu if build in AGMMS else 0,
    )


def live_slots(bundle, accepted):
    return bundle.filled & (accepted | (np.arange(bundle.filled.size) != bundle.cursor))


@pytest.mark.parametrize("build", GMMS + AGMMS + RESTARTS)
def test_cuts_lie_below_the_objective_and_their_gram_matrix_is_right(build):
    rng, fullest = np.random.default_rng(0), 0
    for case, record in passes(build):
        nearby = case.solution + rng.standard_normal((40, SIZE)) * np.logspace(-4, 1, 40)[:, None]
        points = np.vstack([case.solution, record.x, nearby])
        values = case.value(points)
        for index in range(PASSES):
            now = pick(record, index)
            slopes, bundle, centre, mu = model(build, case, now.state)
            live = live_slots(bundle, now.report.accepted)
            slopes, away, fullest = slopes[live], points - centre, max(fullest, live.mean())
            cuts = (
                case.value(now.x)
                + bundle.offsets[live, None]
                + slopes @ away.T
                + mu * np.sum(away**2, 1) / 2
            )
            assert np.all(cuts <= values + ROUNDING)
            gram = slopes @ slopes.T
            stored = bundle.gram[np.ix_(live, live)] / bundle.unit
            assert np.all(np.abs(stored - gram) <= 1e-10 * gram.max(initial=0))
    assert fullest >= 0.75


@pytest.mark.parametrize(
    "build", GMMS + AGMMS + RESTARTS + [known_gmm, restarted_fista, restarted_amgs]
)
def test_the_guarantee_bounds_the_error(build):
    for case, record in steps(build):
        start = case.x0
        for x, guarantee, restarted in zip(
            record.x, record.state.guarantee, record.report.restarted, strict=True
        ):
            if restarted:
                start = x
            else:
                assert (
                    case.error(x)
                    <= np.sum((start - case.solution) ** 2) / (2 * guarantee) + ROUNDING
                )


@pytest.mark.parametrize("build", GMMS + AGMMS + RESTARTS)
def test_a_rejected_trial_changes_neither_the_iterate_nor_the_guarantee(build):
    for _, record in passes(build):
        rejected = np.flatnonzero(~record.report.accepted[1:]) + 1
        assert rejected.size
        np.testing.assert_array_equal(record.x[rejected], record.x[rejected - 1])
        np.testing.assert_array_equal(
            record.state.guarantee[rejected], record.state.guarantee[rejected - 1]
        )


@pytest.mark.parametrize("build", GMMS)
def test_gmm_steps_at_least_as_far_as_the_gradient_method(build):
    longer = 0
    for case, record in steps(build):
        guarantee, shortest = (
            record.state.guarantee,
            1 / (record.report.step.lipschitz + case.mu_psi),
        )
        ratios = np.diff(guarantee, prepend=0) / shortest
        assert np.all(ratios >= 1 - 1e-9)
        assert np.all(
            guarantee >= np.arange(1, guarantee.size + 1) / (case.worst_lipschitz + case.mu_psi)
        )
        longer += np.sum(ratios > 1.01)
    assert longer > 0


@pytest.mark.parametrize("build", [*GMMS, known_gmm, original])
def test_gmm_never_increases_the_objective(build):
    for case, record in steps(build):
        values = case.value(np.vstack([case.x0, record.x]))
        assert np.all(np.diff(values) <= ROUNDING)
        assert case.error(record.x[-1]) < 0.1 * case.error(case.x0)


@pytest.mark.parametrize("build", GMMS)
def test_gmm_converges_linearly(build):
    for case, record in steps(build):
        if case.mu > 0:
            distance, k = np.sum((case.x0 - case.solution) ** 2), np.arange(1, len(record.x) + 1)
            rate = (1 - case.mu / (case.worst_lipschitz + case.mu_psi)) ** k
            assert np.all(case.error(record.x) <= case.mu * rate * distance / (1 - rate))
            # The sharper form, from the steps that were taken.
            shrinkage = np.cumprod(1 + case.mu * np.diff(record.state.guarantee, prepend=0))
            assert np.all(
                np.sum((record.x - case.solution) ** 2, 1) <= distance / shrinkage + ROUNDING
            )


@pytest.mark.parametrize("build", AGMMS)
def test_agmm_earns_at_least_the_guarantee_of_acgm(build):
    raised = 0
    for case, record in steps(build):
        guarantee = record.state.guarantee
        weight, k = np.diff(guarantee, prepend=0), np.arange(1, guarantee.size + 1)
        # ACGM's weight makes this ratio 1.
        ratios = (
            (record.report.step.lipschitz + case.mu_psi)
            * weight**2
            / (guarantee * (1 + case.mu * guarantee))
        )
        assert np.all(ratios >= 1 - 1e-9)
        raised += np.sum(ratios > 1.01)

        q = case.mu / (case.worst_lipschitz + case.mu_psi)
        rate = np.minimum(4 / (k + 1) ** 2, (1 - np.sqrt(q)) ** (k - 1)) * (
            case.worst_lipschitz - case.mu_f
        )
        assert np.all(guarantee * rate >= 1)
        assert np.all(case.error(record.x) <= rate * np.sum((case.x0 - case.solution) ** 2) / 2)
    assert raised > 0


@pytest.mark.parametrize(
    ("build", "order", "count"), [(known, 2, PASSES), (known_gmm, 1, 10 * PASSES)]
)
def test_known_growth_divides_the_error_in_each_run_and_bounds_it(build, order, count):
    runs = []
    for case, record in steps(build, count):
        if case.mu > 0:
            errors, ends = case.error(record.x), np.flatnonzero(record.report.restarted)
            at_ends = np.append(case.error(case.x0), errors[ends])
            assert np.all(at_ends[1:] <= np.exp(-order) * at_ends[:-1] + ROUNDING)
            assert np.all(case.mu * record.state.guarantee < np.exp(order))
            assert np.all(errors <= record.bound + ROUNDING)
            # As tight as the first run's computable bound, divided by the later runs' gains.
            promised = at_ends[0] / (np.exp(order) - 1) * np.exp(-order * np.arange(ends.size))
            assert np.all(record.bound[ends] <= promised + ROUNDING)
            runs.append(ends.size)
    assert len(runs) == 6 and min(runs) >= 1


def test_the_adaptive_rule_follows_algorithm_7():
    ratio, lowered, kept = 1 / (np.exp(2) - 1), 0, 0
    for case, record in steps(soft):
        ends = np.flatnonzero(record.report.restarted)
        falls, estimates = (
            -np.diff(case.value(np.vstack([case.x0, record.x[ends]]))),
            record.growth[ends],
        )
        assert np.all(record.growth[: ends[0]] == 0)
        assert np.all(record.state.guarantee * record.growth < np.exp(2))
        for run in np.flatnonzero(falls[1:] > ROUNDING) + 1:
            too_short = falls[run] > ratio * falls[run - 1]
            assert estimates[run] == pytest.approx(estimates[run - 1] / (4 if too_short else 1))
            lowered, kept = lowered + too_short, kept + ~too_short
        assert np.all(estimates > case.mu / 4)
    assert lowered > 0 and kept > 0


def test_the_gradient_rule_restarts_when_the_iterate_moves_uphill():
    for case, record in steps(restarted_fista):
        along = np.sum(record.report.step.move * np.diff(np.vstack([case.x0, record.x]), axis=0), 1)
        np.testing.assert_array_equal(record.report.restarted, along < 0)
    assert any(record.report.restarted.any() for _, record in steps(restarted_fista))


def test_the_function_rule_restarts_from_the_better_point_when_the_objective_rises():
    rises = 0
    for case, record in steps(restarted_amgs):
        before = np.vstack([case.x0, record.x[:-1]])
        change = case.value(
            record.report.linearization.point.x + record.report.step.move
        ) - case.value(before)
        clear = np.abs(change) > ROUNDING
        np.testing.assert_array_equal(record.report.restarted[clear], change[clear] > 0)
        np.testing.assert_array_equal(record.x[change > ROUNDING], before[change > ROUNDING])
        rises += np.sum(change > ROUNDING)
    assert rises > 0


@pytest.mark.parametrize(("build", "keeps"), [(soft, True), (hard, False)])
def test_only_a_soft_restart_keeps_the_cuts(build, keeps):
    kept = np.concatenate(
        [r.state.memory.inner.bundle.filled[r.report.restarted].any(1) for _, r in steps(build)]
    )
    assert kept.size and np.all(kept == keeps)


@pytest.mark.parametrize(("build", "cyclic"), [(agmm, True), (agmm_paper, False)])
def test_a_new_cut_replaces_the_oldest_or_the_steepest(build, cyclic):
    for _, record in steps(build):
        rows = record.state.memory.bundle.rows.x[:40]
        capacity = rows.shape[1]
        for step in range(capacity, len(rows)):
            victim = (
                step % capacity if cyclic else np.argmax(np.linalg.norm(rows[step - 1], axis=1))
            )
            assert np.flatnonzero(np.any(rows[step] != rows[step - 1], axis=1)).tolist() == [victim]


def test_a_lower_bound_stays_in_the_model():
    for case, record in steps(gmm):
        bundle, early = record.state.memory.bundle, case.error(record.x) > 1e-9
        assert bundle.filled[early, 0].all()
        np.testing.assert_allclose(
            bundle.offsets[:, 0], -case.error(record.x), rtol=0, atol=ROUNDING
        )
