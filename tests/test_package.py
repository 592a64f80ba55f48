"""The shape of the package."""

import re
import subprocess
import sys
from pathlib import Path

import jaxfa

ROOT = Path(__file__).parents[1]
LAYERS = ["errors", "atomic", "traces", "compilation", "memory", "models", "potentials", "exact", "interface"]
LAYERS += ["dynamics", "cloning", "feedback", "analysis", "result", "runs", "storage", "estimation", "plotting", "cli"]
LAYERS += ["__init__", "__main__"]


def test_imports_point_one_way():
    for path in (ROOT / "jaxfa").rglob("*.py"):
        layer = Path(path.relative_to(ROOT / "jaxfa").parts[0]).stem
        for imported in re.findall(r"^\s*(?:from|import) jaxfa\.(\w+)", path.read_text(), re.MULTILINE):
            assert LAYERS.index(imported) <= LAYERS.index(layer), f"{path.name} in {layer} imports {imported}"


def test_importing_changes_no_setting_and_starts_no_backend():
    # JAX lets the number of devices be set only until a backend has started.
    program = """
import equinox, jax, optax
before = dict(jax.config.values)
import jaxfa.cli.commands
from jaxfa import *
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 3)
assert len(jax.devices("cpu")) == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_every_public_name_is_in_the_manual():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    for module in (jaxfa, jaxfa.analysis, jaxfa.cloning, jaxfa.feedback, jaxfa.exact, jaxfa.interface):
        for name in module.__all__:
            assert re.search(rf"`[^`\n]*\b{name}\b", manual), name
