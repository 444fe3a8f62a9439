import ast
import subprocess
import sys
from pathlib import Path

import jaxgmm

# Each may import only from its own layer and from those before it.
LAYERS = [
    {"_core", "_node"},
    {"_linalg"},
    {"prox"},
    {"_composite", "_problem"},
    {"_bundle"},
    {"methods"},
    {"_solve"},
    {"linear"},
    {"compat", "estimators", "optax", "plot"},
    {"_migrations"},
]


def test_imports_point_one_way():
    depth = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    package = Path(jaxgmm.__file__).parent
    for file in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = depth[file.relative_to(package).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jaxgmm":
                names = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert all(depth[name] <= own for name in names), f"{file.name} imports {names}"


def test_importing_needs_no_extra_and_changes_no_setting():
    program = """
import sys
import jax

sys.modules.update(dict.fromkeys(["sklearn", "matplotlib", "tqdm", "pandas", "flax", "orbax", "jaxopt"]))
before = dict(jax.config.values)
import jaxgmm, jaxgmm.compat, jaxgmm.optax

assert all(jax.config.values[name] == value for name, value in before.items())
for use in (
    lambda: jaxgmm.estimators.Lasso,
    lambda: jaxgmm.plot.convergence(None),
    lambda: jaxgmm.lasso([[1.0]], [1.0], 1.0, progress=True),
):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    messages = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert all(f"[{extra}]" in messages for extra in ("sklearn", "plot", "progress"))
