"""The LASSO's path in NumPy, for data so small that compiling a solver would be most of the wait.

This is the homotopy of Osborne, Presnell and Turlach (2000). It minimises ‖y − Xw‖²/2 + α‖w‖₁.
Like every proposer it may fail without harm: `judge` tells whether it has.
"""

from typing import NamedTuple

import numpy as np

# A path has seldom more than 3 kinks for each unit of rank, but ties can make the homotopy cycle.
_MOST_KINKS_PER_RANK = 10
_SPARE_KINKS = 20
# A column counts as dependent on the support if no more than this share of its square is new.
_LEAST_NEW_SHARE = 1e-12
# A correlation that comes within this share of α counts as reaching it.
_TIE = 1e-9


class Proposal(NamedTuple):
    coefs: np.ndarray  # strengths × columns
    kinks: np.ndarray  # those passed on the way from the strength before


class Verdict(NamedTuple):
    gaps: np.ndarray  # the duality gap at each strength
    has_tie: np.ndarray  # whether an unused column would serve as well as those in use


class _Segment(NamedTuple):
    """Between two kinks, w on the support and the correlations Xᵀ(y − Xw) are linear in α."""

    coef_at_zero: np.ndarray
    coef_slope: np.ndarray
    correlations_at_zero: np.ndarray
    correlations_slope: np.ndarray


class _Support:
    """The columns in use, with their signs and their rows of XᵀX."""

    def __init__(self, X: np.ndarray, y: np.ndarray) -> None:
        self._X = X
        self._correlations = y @ X
        self._gram_rows = np.empty((min(X.shape) + 1, X.shape[1]))
        self.columns: list[int] = []
        self.signs: list[float] = []

    def add(self, column: int, sign: float) -> None:
        self._gram_rows[len(self.columns)] = self._X[:, column] @ self._X
        self.columns.append(column)
        self.signs.append(sign)

    def drop(self, slot: int) -> None:
        """The last column takes its place."""
        last = len(self.columns) - 1
        self._gram_rows[slot] = self._gram_rows[last]
        self.columns[slot] = self.columns[last]
        self.signs[slot] = self.signs[last]
        del self.columns[last], self.signs[last]

    def segment(self) -> _Segment | None:
        """None if the last column depends on the others. It is solved anew, so nothing drifts."""
        rows = self._gram_rows[: len(self.columns)]
        coefs = np.zeros((2, 0))
        if self.columns:
            gram = rows[:, self.columns]
            last = np.arange(len(rows)) == len(rows) - 1
            sides = np.transpose([self._correlations[self.columns], np.negative(self.signs), last])
            try:
                # SciPy's Cholesky has threads of its own, which would fight with NumPy's.
                solution = np.linalg.solve(gram, sides).T
            except np.linalg.LinAlgError:
                return None
            new_share = 1 / (solution[2, -1] * gram[-1, -1])
            if not new_share > _LEAST_NEW_SHARE or len(rows) == len(self._gram_rows):
                return None
            coefs = solution[:2]
        explained = coefs @ rows
        return _Segment(
            coef_at_zero=coefs[0],
            coef_slope=coefs[1],
            correlations_at_zero=self._correlations - explained[0],
            correlations_slope=-explained[1],
        )


def propose(X: np.ndarray, y: np.ndarray, alphas: np.ndarray, positive: bool) -> Proposal:
    """The solution at each of the falling `alphas`, and 0 at any that it does not reach."""
    coefs = np.zeros((len(alphas), X.shape[1]))
    kinks = np.zeros(len(alphas), np.int32)
    support = _Support(X, y)
    dependent: list[int] = []
    reached = 0
    for _ in range(_MOST_KINKS_PER_RANK * min(X.shape) + _SPARE_KINKS):
        segment = support.segment()
        if segment is None:
            dependent.append(support.columns[-1])
            support.drop(len(support.columns) - 1)
            continue
        entries = _entry_strengths(segment, positive)
        entries[support.columns + dependent] = 0
        exits = _exit_strengths(segment, np.array(support.signs))
        column = int(entries.argmax())
        kink = max(entries[column], exits.max(initial=0))

        passed = int(np.count_nonzero(alphas >= kink))
        if passed > reached:
            moves = np.outer(alphas[reached:passed], segment.coef_slope)
            coefs[reached:passed, support.columns] = segment.coef_at_zero + moves
            reached = passed
        if reached == len(alphas):
            break
        kinks[reached] += 1
        if entries[column] == kink:
            support.add(column, np.sign(segment.correlations_at_zero[column]))
        else:
            support.drop(int(exits.argmax()))
            dependent.clear()
    coefs = np.maximum(coefs, 0) if positive else coefs
    return Proposal(coefs=_shared_among_copies(X, coefs, positive), kinks=kinks)


def _shared_among_copies(X: np.ndarray, coefs: np.ndarray, positive: bool) -> np.ndarray:
    """Equal or opposite columns get equal shares of a coefficient, as gradient steps give them."""
    used = np.flatnonzero(coefs.any(axis=0))
    squares = np.sum(X**2, axis=0)
    products = X[:, used].T @ X
    overlaps = products if positive else np.abs(products)
    # 2⟨u, v⟩ ≤ ‖u‖² + ‖v‖², with equality only for u = v.
    is_copy = 2 * overlaps >= (1 - _LEAST_NEW_SHARE) * (squares[used, None] + squares)
    shares = np.sign(products) * is_copy / is_copy.sum(axis=1, keepdims=True)
    return coefs[:, used] @ shares


def _entry_strengths(segment: _Segment, positive: bool) -> np.ndarray:
    """The α at which each correlation reaches ±α, or 0 if it never does."""
    at_zero = segment.correlations_at_zero
    sizes = np.maximum(at_zero, 0) if positive else np.abs(at_zero)
    closing_rates = 1 - np.sign(at_zero) * segment.correlations_slope
    return np.where(closing_rates > 0, sizes / closing_rates, 0)


def _exit_strengths(segment: _Segment, signs: np.ndarray) -> np.ndarray:
    """The α at which each coefficient reaches 0, or 0 if it never does."""
    crosses = signs * segment.coef_at_zero < 0
    return np.where(crosses, np.abs(segment.coef_at_zero / segment.coef_slope), 0)


def judge(
    X: np.ndarray, y: np.ndarray, alphas: np.ndarray, positive: bool, coefs: np.ndarray
) -> Verdict:
    """Of any feasible rows of `coefs`. As in `linear`, the dual point is the scaled residual."""
    residuals = y - coefs @ X.T
    correlations = residuals @ X
    sizes = correlations if positive else np.abs(correlations)
    largest = sizes.max(axis=1)
    scales = np.where(largest <= alphas, 1, alphas / largest)
    of_loss = (1 - scales) ** 2 * np.sum(residuals**2, axis=1) / 2
    slack = alphas[:, None] * np.abs(coefs) - scales[:, None] * coefs * correlations
    could_enter = (coefs == 0) & (sizes >= (1 - _TIE) * alphas[:, None])
    return Verdict(
        gaps=np.maximum(of_loss + slack.sum(axis=1), 0),
        has_tie=could_enter.any(axis=1) & coefs.any(axis=1),
    )
