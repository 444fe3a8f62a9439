"""Random targets of each family."""

import numpy as np
from scipy import special

_TRIALS = 10
_CENSORED_ODDS = 0.4


def targets(family: str, z: np.ndarray, rng: np.random.Generator, shape: float = 2.0) -> np.ndarray:
    """For the linear predictor z. A lower `shape` gives the noise a heavier tail."""
    means = np.exp(z) if family != "huber" else z
    match family:
        case "poisson":
            return rng.poisson(means).astype(float)
        case "gamma":
            return rng.gamma(shape, means / shape)
        case "tweedie":
            return rng.gamma(shape * rng.poisson(np.sqrt(means)), np.sqrt(means) / shape)
        case "negative binomial":
            return rng.poisson(rng.gamma(shape, means / shape)).astype(float)
        case "proportions":
            return rng.binomial(_TRIALS, special.expit(z)) / _TRIALS
        case "huber":
            return means + rng.standard_t(shape, len(z))
    times = rng.exponential(1 / means)
    ends = rng.exponential(np.median(times) / _CENSORED_ODDS / np.log(2), len(z))
    return np.column_stack([np.minimum(times, ends), times <= ends])
