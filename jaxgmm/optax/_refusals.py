"""The optimisers that no prox suits, each with the reason."""

from typing import Any, NoReturn

import jax

from jaxgmm._jax.gains import Kind

_ANCHORED = "moves from a copy of the parameters, which a prox would leave behind"
_GROWS = "raises its rate while the gradient persists, as it does at a minimum of loss + penalty"
_MODELS_LOSS = "takes its step from a model of the loss alone, without the penalty"
_PER_EXAMPLE = "clips each example's gradient, so that their mean has no one step"

# These are known by the class of their state, since their operations do not give them away, or
# cannot be traced without arguments that `init` lacks.
_BY_STATE = {
    "COCOBState": ("cocob", _ANCHORED),
    "DAdaptAdamWState": ("dadapt_adamw", _GROWS),
    "DifferentiallyPrivateAggregateState": ("dpsgd", _PER_EXAMPLE),
    "LookaheadState": ("lookahead", _ANCHORED),
    "MadgradState": ("madgrad", _ANCHORED),
    "MechanicState": ("mechanize", _ANCHORED),
    "MomoAdamState": ("momo_adam", _MODELS_LOSS),
    "MomoState": ("momo", _MODELS_LOSS),
    "ProdigyState": ("prodigy", _GROWS),
    "SAMState": ("sam", "moves the parameters uphill and back, and a prox would act on both moves"),
    "ScaleByBacktrackingLinesearchState": ("scale_by_backtracking_linesearch", _MODELS_LOSS),
    "ScaleByLBFGSState": ("lbfgs", "mixes coordinates; jaxgmm.optax.gmm takes its place"),
    "ScaleByZoomLinesearchState": ("scale_by_zoom_linesearch", _MODELS_LOSS),
    "ScheduleFreeState": (
        "schedule_free, as in schedule_free_adamw and schedule_free_sgd,",
        "returns an average of its iterates, which has no exact zeros",
    ),
    "SophiaState": ("sophia", "takes only the sign of the gradient wherever it clips"),
}

_BY_KIND = {
    Kind.SCALE: "does not follow the direction of the gradient",
    Kind.MIXED: "mixes or distorts coordinates, as muon, galore and centralize do",
    Kind.SIGN: "takes the sign of the gradient, as lion, sign_sgd, signum and rprop do",
    Kind.ANCHORED: _ANCHORED,
}


def refuse(reason: str) -> NoReturn:
    raise ValueError(
        "optimizer must scale an average of gradients coordinate by coordinate, as optax.sgd, "
        f"adam and adafactor do, or no prox suits it. But {reason}"
    )


def check_state(state: Any) -> None:
    """Raises if the state belongs to an optimiser that is known to be unsuitable."""

    def is_listed(node: Any) -> bool:
        return type(node).__name__ in _BY_STATE and type(node).__module__.startswith("optax.")

    for node in filter(is_listed, jax.tree.leaves(state, is_leaf=is_listed)):
        refuse(" ".join(_BY_STATE[type(node).__name__]))


def check_update(path: tuple[Any, ...], kind: Kind) -> None:
    """Raises unless the update of the parameter at this path has a step."""
    if kind in _BY_KIND:
        refuse(f"its update of params{jax.tree_util.keystr(path)} {_BY_KIND[kind]}")
