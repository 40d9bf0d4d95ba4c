"""Run each example, and write the manual's gallery from their words, code and plots."""

import ast
import runpy
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

ORDER = (
    "regions",
    "projected_step",
    "voltage_feedback",
    "tuning",
    "unbalanced_faults",
    "fault_map",
    "falling_frequency",
    "acceptance",
    "training_loop",
    "network_fault",
    "online_controller",
)
HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"

plt.switch_backend("Agg")
warnings.filterwarnings("ignore", ".*non-interactive")
parts = [
    "# Gallery",
    "Each example is a file in `examples/`. `make docs` runs them, and writes this page.",
]
for name in ORDER:
    source = (path := HERE / f"{name}.py").read_text("utf-8")
    title, words = (ast.get_docstring(ast.parse(source)) or "").split("\n\n", 1)
    runpy.run_path(str(path))
    plt.savefig(DOCS / "img" / f"{name}.png", dpi=90, metadata={"Software": None})
    plt.close("all")
    code = source.split('"""', 2)[2].strip()
    parts += [f"## {title}", words, f"![{title}](img/{name}.png)", f"```py\n{code}\n```"]
(DOCS / "gallery.md").write_text("\n\n".join(parts) + "\n", "utf-8")
