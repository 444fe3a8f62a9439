"""Estimators for scikit-learn, with its parameters, attributes and warnings.

Examples:
    >>> from jaxgmm.estimators import Lasso
    >>> X = [[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0]]
    >>> model = Lasso(alpha=0.5).fit(X, [3.0, -3.0, 0.1, -0.1])
    >>> print(model.coef_.round(4))
    [2. 0.]
"""

from jaxgmm._core.extras import optional as _optional

_optional("sklearn", "sklearn", "jaxgmm.estimators")

from jaxgmm.estimators._general import GLMClassifier, GLMRegressor  # noqa: E402
from jaxgmm.estimators._general_cv import GLMClassifierCV, GLMRegressorCV  # noqa: E402
from jaxgmm.estimators._logistic import SparseLogisticRegression, SparseLogisticRegressionCV  # noqa: E402
from jaxgmm.estimators._multi_task import (  # noqa: E402
    MultiTaskElasticNet,
    MultiTaskLasso,
    MultiTaskLassoCV,
)
from jaxgmm.estimators._regression import (  # noqa: E402
    ElasticNet,
    GroupLasso,
    Lasso,
    SparsePoissonRegressor,
)
from jaxgmm.estimators._regression_cv import ElasticNetCV, LassoCV  # noqa: E402

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GLMClassifier",
    "GLMClassifierCV",
    "GLMRegressor",
    "GLMRegressorCV",
    "GroupLasso",
    "Lasso",
    "LassoCV",
    "MultiTaskElasticNet",
    "MultiTaskLasso",
    "MultiTaskLassoCV",
    "SparseLogisticRegression",
    "SparseLogisticRegressionCV",
    "SparsePoissonRegressor",
]

# A pickle names the module of its class, and only this one is sure to stay.
for _name in __all__:
    globals()[_name].__module__ = __name__
