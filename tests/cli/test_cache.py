"""Where the command line keeps compiled code."""

import contextlib
import os
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfa.cli import shelf
from jaxfa.cli.cache import keep_compiled_code
from jaxfa.compilation import Compiled
from tests.commands import call, spawn, wait

TRACED = []


@pytest.mark.parametrize(
    ("given", "enabled", "home", "is_used"),
    [(None, True, "", True), ("elsewhere", True, "", False), (None, False, "", False), (None, True, "file", False)],
)
def test_the_user_s_cache_folder_is_used_unless_jax_is_told_otherwise(
    given, enabled, home, is_used, tmp_path, monkeypatch
):
    (tmp_path / "file").touch()
    settings = {"jax_compilation_cache_dir": given, "jax_enable_compilation_cache": enabled}
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / home))
    monkeypatch.setattr(
        "jaxfa.cli.cache.jax", SimpleNamespace(config=SimpleNamespace(values=settings, update=settings.__setitem__))
    )
    monkeypatch.setattr(Compiled, "shelf", None)
    keep_compiled_code()
    made = [str(folder) for folder in tmp_path.glob("jaxfa/*")]
    assert len(made) == is_used and [settings["jax_compilation_cache_dir"]] == (made or [given])


@pytest.mark.long
def test_a_truncated_entry_is_replaced(tmp_path):
    line = "exact --L 4 --s 0.1 --json"
    first = wait(spawn(line, tmp_path))
    sizes = {entry: entry.stat().st_size // 2 for entry in tmp_path.iterdir()}
    for entry, size in sizes.items():
        os.truncate(entry, size)
    assert wait(spawn(line, tmp_path)) == first and first.status == 0
    assert sizes and all(entry.stat().st_size > size for entry, size in sizes.items())


def test_several_hosts_use_no_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    code = "import jax, jaxfa.cli; jaxfa.cli.main(); print(jax.config.jax_enable_compilation_cache)"
    assert wait(spawn("run --L 10 --s 0.1 --distributed slurm", tmp_path, ("-c", code))).out == "False\n"


@pytest.mark.long
def test_kept_code_changes_no_bit(tmp_path, monkeypatch):
    line = "run --L 12 --s -1 --time 100 --measure profile --json"
    cold = wait(spawn(line, tmp_path))
    kept = sorted(tmp_path.iterdir())
    warm = wait(spawn(line, tmp_path))
    assert sorted(tmp_path.iterdir()) == kept != []
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "false")
    assert cold[:2] == warm[:2] == wait(spawn(line))[:2] and cold.status == 0


def solved(matrix, shift):
    TRACED.append(shift)
    return jnp.linalg.solve(matrix + shift, jnp.ones(len(matrix))), "a label"


@contextlib.contextmanager
def shortest_kept(seconds):
    name = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[name]
    jax.config.update(name, seconds)
    yield
    jax.config.update(name, before)


def test_a_shelved_program_is_not_traced_again_unless_it_may_differ(tmp_path, monkeypatch):
    def traces(size, shift):
        TRACED.clear()
        monkeypatch.setattr(Compiled, "shelf", shelf.Shelf(tmp_path))
        found, label = Compiled(solved)(np.eye(size), shift)
        assert label == "a label" and np.allclose(found, 1 / (1 + size * shift))
        return len(TRACED)

    monkeypatch.setattr(shelf, "_installed", lambda: str(tmp_path))
    with shortest_kept(0):
        assert [traces(2, 1.0), traces(2, 1.0), traces(3, 1.0), traces(2, 2.0), traces(3, 1.0)] == [1, 0, 1, 1, 0]
        monkeypatch.setattr(shelf, "_installed", lambda: f"{tmp_path}, edited")
        assert [traces(2, 1.0), traces(2, 1.0)] == [1, 0]
        monkeypatch.setattr(shelf, "processor", lambda: "another node's")
        assert traces(2, 1.0) == 1
        # JAX's own cache still has the program, and what XLA loads from there it cannot write out again.
        for entry in tmp_path.iterdir():
            os.truncate(entry, 100)
        assert [traces(2, 1.0), traces(2, 1.0)] == [1, 1]


def test_a_file_of_the_user_s_closes_the_shelf(tmp_path, monkeypatch):
    monkeypatch.setattr(Compiled, "shelf", shelf.Shelf(tmp_path))
    (tmp_path / "own.py").write_text("import jaxfa\n\nclass Own(jaxfa.East):\n    pass\n")
    assert call(f"exact --model {tmp_path}/own.py:Own --set L=4 --s 0.1").status == 0
    assert Compiled.shelf is None and not list(tmp_path.glob("shelf*"))
