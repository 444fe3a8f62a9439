"""Logistic regression, binary and multinomial."""

import numbers
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import check_scoring
from sklearn.utils.multiclass import check_classification_targets

from jaxgmm.estimators._arguments import elastic_net, folds, number, sample_weights, several
from jaxgmm.estimators._base import LinearModel
from jaxgmm.estimators._problem import Fitted, Problem, warn_unless_converged

_DEFAULT_ALPHAS = 20


class _Classifier(ClassifierMixin, LinearModel):
    class_weight: Any
    classes_: np.ndarray

    def decision_function(self, X: Any) -> np.ndarray:
        """Xw + b: a column for each class, or with two classes the log odds of the second."""
        scores = self._linear_predictor(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class for each row of X."""
        best = np.argmax(_by_class(self._linear_predictor(X)), axis=1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probabilities, with a column for each of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        return log_softmax(_by_class(self._linear_predictor(X)), axis=1)

    def _problem(self, X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Problem, np.ndarray]:
        """Sets `classes_`. Returns the problem, with the class weights in it, and each row's place among them."""
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        weights = weights * self._class_weights(classes, np.bincount(codes, weights))[codes]
        _require_two_classes(codes, weights, "y")
        self.classes_ = classes
        return Problem(
            self, X, codes, weights, "logistic" if len(classes) == 2 else "multinomial"
        ), codes

    def _class_weights(self, classes: np.ndarray, totals: np.ndarray) -> np.ndarray:
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            return totals.sum() / (np.count_nonzero(totals) * np.where(totals > 0, totals, np.inf))
        given, labels = {} if self.class_weight is None else self.class_weight, classes.tolist()
        if not isinstance(given, dict):
            raise ValueError(f"class_weight must be None, 'balanced' or a dict, got {given!r}")
        # A fold may lack a class, so unknown keys are an error only where they look like misspellings.
        if set(given) - set(labels) and set(labels) - set(given):
            raise ValueError(
                f"class_weight has the keys {list(given)}, but the classes are {labels}"
            )
        return several(
            "class_weight", [given.get(label, 1.0) for label in labels], most=np.finfo(float).max
        )

    def _keep(self, fit: Fitted) -> None:
        self.coef_, self.intercept_ = np.atleast_2d(fit.coef), np.atleast_1d(fit.intercept)
        self.n_iter_ = np.atleast_1d(fit.steps)


class SparseLogisticRegression(_Classifier):
    """Minimises the mean log loss plus the penalty of `ElasticNet`. With over two classes it is multinomial.

    The other arguments are those of `ElasticNet`.

    Args:
        alpha: The strength against the mean loss, as in `linear.fit`. Give this or `C`; with neither, C is 1.
            The `alpha` of scikit-learn 1.10's `LogisticRegression` is n times this one: pass `C=1 / alpha` for it.
        C: The inverse strength against the summed loss: alpha = 1/(C·n), where n is the total weight of the rows.
        class_weight: `"balanced"`, or a dict from labels to factors on the sample weights.

    Attributes:
        classes_: The sorted labels.
        coef_: Of shape (1, p) for two classes, else (k, p).
        intercept_: Of shape (1,) or (k,).
        n_iter_: The steps taken, of shape (1,).
    """

    def __init__(
        self,
        alpha: float | None = None,
        *,
        C: float | None = None,
        l1_ratio: float = 1.0,
        class_weight: Any = None,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        warm_start: bool = False,
    ) -> None:
        self.alpha, self.C, self.l1_ratio, self.class_weight = alpha, C, l1_ratio, class_weight
        self.fit_intercept, self.max_iter, self.tol, self.warm_start = (
            fit_intercept,
            max_iter,
            tol,
            warm_start,
        )

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits the model to X, which may be an array, a DataFrame or a sparse matrix."""
        if self.alpha is not None and self.C is not None:
            raise ValueError("Give alpha or C, but not both")
        X, y = self._validated(X, y)
        problem, _ = self._problem(X, y, sample_weights(sample_weight, len(y)))
        alpha, start = self.alpha, self._start(self.warm_start)
        if alpha is None:
            alpha = 1 / (
                number("C", 1.0 if self.C is None else self.C, positive=True)
                * problem.weights.sum()
            )
        fit = problem.fit(
            elastic_net(alpha, self.l1_ratio),
            start[0] if start is not None and len(start) == 1 else start,
        )
        self._keep(fit)
        warn_unless_converged(self, [fit.status])
        return self


class SparseLogisticRegressionCV(_Classifier):
    """`SparseLogisticRegression` with the strength and `l1_ratio` that score best on held-out rows.

    The other arguments and attributes are those of `SparseLogisticRegression`.

    Args:
        alphas: The values to try, or the size of a grid from the least alpha that gives w = 0 down to `eps` of it.
            Give this or `Cs`; with neither, the grid has 20 values.
        Cs: The values of C to try, or the size of a grid from 1e-4 to 1e4.
        l1_ratios: One value, or several to choose from.
        eps: The end of the grid of alphas.
        cv: A number of stratified folds, 5 by default, a splitter, or a list of (train, test) indices.
        scoring: A scorer or its name, which `score` then uses too. With `None`, the log loss chooses,
            and `score` is the accuracy.

    Attributes:
        alpha_: The chosen strength, and `C_` the same as a C.
        l1_ratio_: The chosen ratio.
        alphas_: The strengths in the order that they were given, and `Cs_` the same as values of C.
        l1_ratios_: The ratios.
        scores_: The held-out scores, folds × ratios × strengths. Higher is better.
    """

    def __init__(
        self,
        *,
        alphas: Any = None,
        Cs: Any = None,
        l1_ratios: Any = (1.0,),
        eps: float = 1e-3,
        cv: Any = None,
        scoring: Any = None,
        class_weight: Any = None,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> None:
        self.alphas, self.Cs, self.l1_ratios, self.eps, self.cv, self.scoring = (
            alphas,
            Cs,
            l1_ratios,
            eps,
            cv,
            scoring,
        )
        self.class_weight, self.fit_intercept, self.max_iter, self.tol = (
            class_weight,
            fit_intercept,
            max_iter,
            tol,
        )

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Fits a path to each fold, then all rows at the best strength. `groups` goes to the splitter."""
        X, y = self._validated(X, y)
        weights, ratios = (
            sample_weights(sample_weight, len(y)),
            several("l1_ratios", self.l1_ratios, most=1),
        )
        problem, codes = self._problem(X, y, weights)
        splits = folds(self.cv, X, y, weights, groups, classifier=True)
        alphas, total = self._grid(problem, ratios), problem.weights.sum()

        scores, statuses = np.empty((len(splits), len(ratios), len(alphas))), []
        for fold, (uses, test) in enumerate(splits):
            training = uses * problem.weights
            _require_two_classes(codes, training, "A training fold")
            # C weighs the summed loss, so it stands for a larger alpha on fewer rows.
            strengths = alphas if self.Cs is None else alphas * (total / training.sum())
            for row, ratio in enumerate(ratios):
                fits = problem.path(elastic_net(1.0, ratio), strengths, training)
                scores[fold, row] = self._scores(fits, X[test], codes[test], weights[test])
                statuses.append(fits.status)

        means = scores.mean(axis=0)
        if np.isnan(means).all():
            raise ValueError(
                "scoring gave NaN on some fold at every strength, so none can be chosen"
            )
        # Of equal scores, the largest strength.
        rows, columns = np.nonzero(means == np.nanmax(means))
        best = np.argmax(alphas[columns])
        fit = problem.refit(elastic_net(1.0, ratios[rows[best]]), alphas, columns[best])
        self._keep(fit)
        with np.errstate(divide="ignore"):
            self.alphas_, self.Cs_ = (
                alphas,
                1 / (alphas * total) if self.Cs is None else self._given_Cs(),
            )
        self.alpha_, self.C_ = alphas[columns[best]], self.Cs_[columns[best]]
        self.l1_ratios_, self.l1_ratio_, self.scores_ = ratios, ratios[rows[best]], scores
        warn_unless_converged(self, [*statuses, fit.status])
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The score that `scoring` names, or the accuracy."""
        if self.scoring is None:
            return super().score(X, y, sample_weight)
        weighted = {} if sample_weight is None else {"sample_weight": sample_weight}
        return check_scoring(self, self.scoring)(self, X, y, **weighted)

    def _given_Cs(self) -> np.ndarray:
        if isinstance(self.Cs, numbers.Integral):
            return np.logspace(-4, 4, number("Cs", self.Cs, positive=True, whole=True))
        return several("Cs", self.Cs, positive=True)

    def _grid(self, problem: Problem, ratios: np.ndarray) -> np.ndarray:
        if self.Cs is not None:
            if self.alphas is not None:
                raise ValueError("Give alphas or Cs, but not both")
            return 1 / (self._given_Cs() * problem.weights.sum())
        alphas = _DEFAULT_ALPHAS if self.alphas is None else self.alphas
        if isinstance(alphas, numbers.Integral):
            return problem.grid(alphas, self.eps, min(ratios[ratios > 0], default=0))
        return several("alphas", alphas)

    def _scores(self, fits: Fitted, X: Any, codes: np.ndarray, weights: np.ndarray) -> list[float]:
        model, scores = SparseLogisticRegression(), []
        model.classes_ = self.classes_
        weighted = {} if np.all(weights == 1) else {"sample_weight": weights}
        for fit in zip(*fits, strict=True):
            model._keep(Fitted(*fit))
            if self.scoring is None:
                logs = log_softmax(_by_class(X @ model.coef_.T + model.intercept_), axis=1)
                scores.append(np.average(logs[np.arange(len(codes)), codes], weights=weights))
            else:
                scores.append(
                    check_scoring(model, self.scoring)(model, X, self.classes_[codes], **weighted)
                )
        return scores


def _by_class(scores: np.ndarray) -> np.ndarray:
    return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores


def _require_two_classes(codes: np.ndarray, weights: np.ndarray, subject: str) -> None:
    if len(np.unique(codes[weights > 0])) < 2:
        raise ValueError(
            f"{subject} has only one class among the samples with weight, and needs at least 2 classes"
        )
