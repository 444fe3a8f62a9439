"""Plots of results. Each draws on a given matplotlib axis or a new one, and returns it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgmm._core.checks import one_of
from jaxgmm._core.extras import optional
from jaxgmm._solver.result import Solution
from jaxgmm.linear import CrossValidation, Fit, Path

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "cross_validation", "path"]

_MOST_NAMED = 10  # as many as matplotlib has colours
_UNNAMED_STYLE = {"color": "0.8", "zorder": 1}
_MOST_LEGEND_ROWS = 5
_BAND_OPACITY = 0.2


def convergence(
    result: Solution | Fit,
    ax: "Axes | None" = None,
    *,
    x: str = "steps",
    optimum: float | None = None,
    **style: Any,
) -> "Axes":
    """The residual at each step of a solve that had `history=True`.

    A batch or a path gives a line for each solve.

    Args:
        result: What `minimize` or a function of `linear` returned.
        ax: Where to draw. Pass the same axis again to compare solves.
        x: `"steps"` or `"gradients"`.
        optimum: F*. If it is given, F − F* is drawn in place of the residual.
        **style: For `Axes.plot`. A `label` goes into a legend.
    """
    _require(result, (Solution, Fit), "the result of minimize or of a linear fit")
    one_of("x", x, ("steps", "gradients"))
    history = result.history
    if history is None:
        raise ValueError("result has no history: solve with history=True")
    if optimum is not None and history.value is None:
        raise ValueError(
            "optimum needs the values of the objective, which a bare prox function does not give"
        )
    if optimum is None:
        heights = np.asarray(history.residual)
    else:
        heights = np.asarray(history.value, float) - optimum
    grads = np.asarray(history.num_grads)
    steps = np.asarray(result.num_steps)

    ax = _axis(ax)
    labelled = "label" in style
    for lane in np.ndindex(steps.shape):
        count = steps[lane]
        along = np.arange(1, count + 1) if x == "steps" else grads[lane][:count]
        (line,) = ax.plot(along, heights[lane][:count], **style)
        if count == 1 and "marker" not in style:
            line.set_marker(".")
        # The lines of a batch share one colour, and one entry in the legend.
        style.pop("label", None)
        if "c" not in style:
            style["color"] = line.get_color()
    ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel=x, ylabel="residual" if optimum is None else "F − F*")
    if labelled:
        ax.legend()
    return ax


def path(
    result: Path,
    ax: "Axes | None" = None,
    *,
    feature_names: Sequence[str] | None = None,
    **style: Any,
) -> "Axes":
    """Each coefficient that is ever non-zero, against the strength.

    With several targets, it is the norm of each feature's coefficients.

    Args:
        result: What `linear.path` returned. A cross marks a fit that has not converged.
        ax: Where to draw.
        feature_names: One for each feature, by default those of the fit's data frame. A legend
            then names the ten that grow largest.
        **style: For `Axes.plot`.
    """
    _require(result, Path, "the result of linear.path")
    alphas, order = _sorted(result.alphas)
    coef = np.asarray(result.coef, float)[order]
    heights = np.linalg.norm(coef, axis=2) if coef.ndim == 3 else coef
    names = result.feature_names if feature_names is None else list(feature_names)
    if names is not None and len(names) != heights.shape[1]:
        raise ValueError(
            f"feature_names has {len(names)} names, but there are {heights.shape[1]} features"
        )

    ax = _axis(ax)
    sizes = np.nan_to_num(np.abs(heights)).max(axis=0)
    largest_first = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    for rank, feature in enumerate(largest_first):
        look: dict[str, Any] = {}
        if names is not None:
            look = {"label": _literal(names[feature])} if rank < _MOST_NAMED else _UNNAMED_STYLE
        ax.plot(alphas, heights[:, feature], **look | style)
    ax.set_ylabel("norm of coefficients" if coef.ndim == 3 else "coefficient")
    return _finish(ax, alphas, np.zeros(len(alphas)), np.asarray(result.converged)[order])


def cross_validation(result: CrossValidation, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The mean held-out loss against the strength, its standard error, and the two choices.

    Args:
        result: What `linear.cross_validate` returned. A cross marks a strength at which a fit has
            not converged.
        ax: Where to draw.
        **style: For `Axes.plot`.
    """
    _require(result, CrossValidation, "the result of linear.cross_validate")
    alphas, order = _sorted(result.alphas)
    # A fold without weight has no loss.
    losses = np.ma.masked_invalid(np.asarray(result.losses, float)[order])
    mean = losses.mean(axis=1).filled(np.nan)
    error = (losses.std(axis=1, ddof=1) / np.sqrt(losses.count(axis=1))).filled(np.nan)

    ax = _axis(ax)
    style.setdefault("label", "mean ± standard error")
    (line,) = ax.plot(alphas, mean, **style)
    ax.fill_between(
        alphas, mean - error, mean + error, color=line.get_color(), alpha=_BAND_OPACITY, linewidth=0
    )
    for name, dashes in {"alpha": "--", "alpha_1se": ":"}.items():
        chosen = getattr(result, name)
        if chosen is not None and not np.isnan(chosen):
            label = f"{name} = {float(chosen):.3g}"
            ax.axvline(
                float(chosen), color=line.get_color(), linestyle=dashes, linewidth=1, label=label
            )
    ax.set_ylabel("held-out loss")
    return _finish(ax, alphas, mean, np.asarray(result.converged)[order].all(axis=1))


def _require(result: Any, kind: Any, words: str) -> None:
    optional("matplotlib", "plot", "jaxgmm.plot")
    if not isinstance(result, kind):
        raise TypeError(f"result must be {words}, got {type(result).__name__}")


def _axis(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    pyplot = optional("matplotlib.pyplot", "plot", "jaxgmm.plot")
    return pyplot.subplots(layout="constrained")[1]


def _literal(name: Any) -> str:
    """matplotlib hides a label that begins with an underscore, and reads $ as mathematics."""
    label = str(name).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def _sorted(alphas: Any) -> tuple[np.ndarray, np.ndarray]:
    """The strengths in rising order, and that order."""
    if np.ndim(alphas) != 1:
        raise ValueError(
            "result is a batch: pick one with jax.tree.map(lambda leaf: leaf[i], result)"
        )
    order = np.argsort(np.asarray(alphas))
    return np.asarray(alphas, float)[order], order


def _finish(ax: "Axes", alphas: np.ndarray, heights: np.ndarray, converged: np.ndarray) -> "Axes":
    """Crosses out the unconverged fits, and adds the axis of strengths and the legend."""
    if not converged.all():
        ax.plot(alphas[~converged], heights[~converged], "x", color="black", label="not converged")
    if alphas[0] > 0:
        ax.set_xscale("log")
    elif alphas[-1] > 0:
        ax.set_xscale("symlog", linthresh=alphas[alphas > 0][0])
    ax.set_xlabel("alpha")
    entries = len(ax.get_legend_handles_labels()[0])
    if entries:
        ax.legend(fontsize="small", ncols=2 if entries > _MOST_LEGEND_ROWS else 1)
    return ax
