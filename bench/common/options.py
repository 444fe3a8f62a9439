"""What the command line asks of a suite."""

import dataclasses
from pathlib import Path

from jaxgmm._jax import platform

PLANS = {"cpu": platform.CPU, "accelerator": platform.ACCELERATOR}
GPU_BUDGET_SECONDS = 450.0


@dataclasses.dataclass(frozen=True)
class Options:
    """`python -m bench --help` describes the fields."""

    quick: bool = False
    data: Path | None = None
    ours: bool = False
    only: tuple[str, ...] = ()
    plan: str | None = None
    budget: float = GPU_BUDGET_SECONDS
    tiny: bool = False

    def selects(self, row: str) -> bool:
        return not self.only or any(text in row for text in self.only)
