"""What each setting of restarted AGMM is worth, in gradients, on the paper's five problems."""

import jax

from bench.common import report
from bench.paper import runner, synthetic
from jaxgmm.methods import AGMM, Method, Restarted

_BASELINE = Restarted(AGMM(1), rule="gradient")
_BARE = "the default, with a bare prox"
_MAIN = {"the default": Restarted(AGMM()), _BARE: Restarted(AGMM())}
_OTHERS = {
    **{
        f"rule={rule!r}": Restarted(AGMM(), rule=rule)
        for rule in ("function", "gradient", "adaptive")
    },
    "soft=False": Restarted(AGMM(), soft=False),
    "replace='max_norm'": Restarted(AGMM(replace="max_norm")),
    **{f"memory={memory}": Restarted(AGMM(memory)) for memory in (1, 2, 4, 16)},
    "memory=1, rule='function'": Restarted(AGMM(1), rule="function"),
    **{f"inner_steps={steps}": Restarted(AGMM(inner_steps=steps)) for steps in (1, 2, 8, 16)},
    "newton_steps=2": Restarted(AGMM(newton_steps=2)),
    "inner='fgm'": Restarted(AGMM(inner="fgm")),
}


def section(quick: bool) -> str:
    seeds = range(2 if quick else 5)

    def gradients(method: Method, bare: bool = False) -> dict[tuple[str, int], int | None]:
        cases = [(name, seed) for name in synthetic.NAMES for seed in seeds]
        results = {
            case: jax.device_get(runner.solve(method, runner.task(*case), bare)) for case in cases
        }
        return {
            case: int(done.grads) if done.error <= runner.ACCURACY else None
            for case, done in results.items()
        }

    baseline = gradients(_BASELINE)
    rows = []
    for label, method in (_MAIN if quick else _MAIN | _OTHERS).items():
        counts = gradients(method, label == _BARE)
        ratios = {
            case: count / base
            for case, count in counts.items()
            if count and (base := baseline[case])
        }
        means = [
            report.geometric_mean(r for case, r in ratios.items() if case[0] == name)
            for name in synthetic.NAMES
        ]
        rows.append(
            [label, *means, report.geometric_mean(means), f"{len(ratios)} of {len(counts)}"]
        )
    caption = (
        "Gradients to a relative error of 1e-9, over those of ACGM with gradient restart: "
        f"geometric means over the instances that both solve in {runner.MAX_STEPS} steps."
    )
    table = report.table(["setting", *synthetic.NAMES, "all", "instances"], rows)
    return f"## Settings of Restarted(AGMM())\n\n{caption}\n\n{table}"
