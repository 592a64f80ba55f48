"""The shape of the package."""

import ast
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
GENERAL, KINDS = ["core", "learning", "analysis", "runs", "finite", "host", "result"], ["jumps", "diffusions"]
LAYERS = ["errors", "host", "compilation", "core", "learning", "analysis", "result", "finite", "runs", "interface"]
LAYERS += [*KINDS, "courses", "systems", "exact", "cloning", "feedback", "storage", "merging", "estimation"]
LAYERS += ["trajectories", "driving", "plotting", "cli", "__main__"]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxfa").rglob("*.py")
}


def layer_of(module):
    return module.split(".")[1]


def imports_in(source, package):
    """The modules of jaxfa that this source imports anywhere. "jaxfa" itself stands for its public names."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            found |= {name if (name := f"{base}.{alias.name}") in FILES else base for alias in node.names}
    return {name for name in found if name.split(".")[0] == "jaxfa"}


def imports_of(module):
    path = FILES[module].with_suffix(".pyi") if module == "jaxfa" else FILES[module]
    return imports_in(path.read_text(), ".".join(path.relative_to(ROOT).parts[:-1]))


def modules_in(*layers):
    return [module for module in FILES if module != "jaxfa" and layer_of(module) in layers]


def layers_reached(layer):
    """By following imports from module to module, and through the packages that hold them."""
    seen, waiting = set(), modules_in(layer)
    while waiting:
        if (module := waiting.pop()) not in seen:
            seen.add(module)
            waiting += [*imports_of(module), *[module.rpartition(".")[0]] * (module.count(".") > 1)]
    return set(map(layer_of, seen - {"jaxfa"}))


def test_every_form_of_import_is_seen():
    source = "import jaxfa.core.rows, os\ndef f():\n from jaxfa import East, exact\n from ..jumps.system import System"
    assert imports_in(source, "jaxfa.runs") == {"jaxfa.core.rows", "jaxfa", "jaxfa.exact", "jaxfa.jumps.system"}
    assert "jumps" in layers_reached("__main__")


def test_imports_point_one_way():
    for module in FILES.keys() - {"jaxfa"}:
        rank = LAYERS.index(layer_of(module))
        for imported in imports_of(module):
            # The public names are lazy, so a layer above the kinds of dynamics may look a model up there.
            needed = "systems" if imported == "jaxfa" else layer_of(imported)
            assert LAYERS.index(needed) <= rank, f"{module} imports {imported}"


@pytest.mark.parametrize("layer", GENERAL + KINDS)
def test_no_layer_reaches_a_kind_of_dynamics_but_its_own(layer):
    assert layers_reached(layer) & set(KINDS) <= {layer}


def test_the_general_layers_load_no_kind_of_dynamics():
    program = f"import sys, {', '.join(modules_in(*GENERAL))}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], check=True, capture_output=True, text=True).stdout.split()
    layers = {layer_of(module) for module in loaded if module.startswith("jaxfa.")}
    assert layers >= set(GENERAL) and not layers & set(KINDS)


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


def is_shown(name, module, page):
    """Whether a span of code begins with the name, or any code takes it from its module. Prose does not count."""
    parts = page.split("```")
    spans, owner = [span for prose in parts[::2] for span in prose.split("`")[1::2]], module.split(".")[-1]
    taken = rf"\b{owner}(\.| import .*\b){name}\b"
    return any(re.match(rf"{name}\b", x) for x in spans) or any(re.search(taken, x) for x in spans + parts[1::2])


def test_a_name_in_prose_or_in_another_module_is_not_shown():
    for page in ("`a` and solve `b`", "`other.solve`", "`solver`", "```\nx = 1  # solve it\n```"):
        assert not is_shown("solve", "jaxfa.exact", page)
    for page in ("`solve(model)`", "`jaxfa.exact.solve`", "```\nfrom jaxfa.exact import other, solve\n```"):
        assert is_shown("solve", "jaxfa.exact", page)


@pytest.mark.parametrize("module", ["", ".analysis", ".cloning", ".feedback", ".exact", ".interface"])
def test_every_public_name_is_in_the_manual(module):
    module, pages = importlib.import_module(f"jaxfa{module}"), [x.read_text() for x in (ROOT / "docs").glob("*.md")]
    assert [name for name in module.__all__ if not any(is_shown(name, module.__name__, x) for x in pages)] == []


def test_no_module_imports_one_that_imports_it():
    def reached(module):
        seen, waiting = set(), list(imports_of(module))
        while waiting:
            if (other := waiting.pop()) not in seen and other != "jaxfa":
                seen.add(other)
                waiting += imports_of(other)
        return seen

    assert [module for module in modules_in(*GENERAL, *KINDS) if module in reached(module)] == []
