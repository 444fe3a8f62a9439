"""The one way from a request to a fit, a path, a lane of a batch or a fold.

Prepare, propose and certify, let the guard solve what is left, and report.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm._jax.arguments import at_full_precision
from jaxgmm._jax.closure import frozen
from jaxgmm._jax.platform import runs_at_once_on_cpu
from jaxgmm._jax.programs import bounded_jit
from jaxgmm._jax.sharding import on_automatic_axes, varying_alike
from jaxgmm._solve.stopping.criterion import RUNNING
from jaxgmm.linear._driver import guard, opening
from jaxgmm.linear._driver.report import report
from jaxgmm.linear._driver.setup import Found, Strengths, prepare
from jaxgmm.linear._driver.sharing import with_shared_design
from jaxgmm.linear._request import Request
from jaxgmm.linear._result import Fit
from jaxgmm.linear._standardise import Standard, standardise

T = TypeVar("T")


class Outputs(NamedTuple):
    fit: Any  # a `Fit`, or a `Path` if the request has strengths
    proposed: Found | None  # if the guard has been left for a later call
    standard: Standard


def solve(request: Request) -> Any:
    """A `Fit`, or a `Path` if the request has strengths."""
    return with_guard_if_needed(_solve, request)


def with_guard_if_needed(
    program: Callable[..., tuple[T, Found | None]], request: Request, *args: Any
) -> T:
    """The result of a program that returns it with the `proposed` of its `Outputs`.

    The guard takes most of the time to compile, and a proposal seldom needs it. So where the
    statuses can be read at once, it is a second program, which runs only if one is still open.
    """
    if not runs_at_once_on_cpu((request, args)):
        return program(request, *args)[0]
    request = request._replace(is_concrete=True)
    result, proposed = program(request, *args)
    if proposed is None or not np.any(np.asarray(proposed.status) == RUNNING):
        return result
    return program(request._replace(proposed=proposed), *args)[0]


@bounded_jit
@at_full_precision
def _solve(request: Request) -> tuple[Fit, Found | None]:
    return on_automatic_axes(lambda request: run(request)[:2], request)


def run(request: Request) -> Outputs:
    """To be traced."""
    data = request.data
    strengths, order = _sorted_strengths(request)
    standard = standardise(data, request.first_penalty, request.dual_known)
    may_defer = request.is_concrete and request.dual_known and request.proposed is None
    defers = False

    def find(standard: Standard) -> Found:
        nonlocal defers
        setup = varying_alike(prepare(data, standard, request.init, request.options, strengths))
        proposed = opening.propose(setup) if request.proposed is None else request.proposed
        defers = may_defer and opening.proposes_alone(setup)
        return proposed if defers else guard.solve(setup, proposed)

    found = frozen(lambda: with_shared_design(find, data, standard))
    as_asked = (
        found if order is None else jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], found)
    )
    return Outputs(report(request, standard, as_asked), found if defers else None, standard)


def _sorted_strengths(request: Request) -> tuple[Strengths | None, Any]:
    """A path runs from the largest down. The order is None if it is that of the request."""
    alphas = request.alphas
    if alphas is None:
        return None, None
    order = None if request.is_falling else jnp.argsort(-alphas)
    return Strengths(request.penalty_by_rows, alphas if order is None else alphas[order]), order
