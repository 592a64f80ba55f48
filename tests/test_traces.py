"""Traces that are kept on disk."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxfa
from jaxfa import compilation, traces
from jaxfa.core.population import Population

CONFIG, EAST = np.array([1, 0, 1, 1]), jaxfa.East(4)


@pytest.fixture
def is_traced(tmp_path, monkeypatch):
    """Calls a function as a new process would, checks its result, and tells whether its body ran."""
    shelf = traces.Shelf()
    shelf.open(tmp_path)
    for module in (traces, compilation):
        monkeypatch.setattr(module, "SHELF", shelf)

    def call(model=EAST, config=CONFIG, power=2):
        ran = []

        def function(model, config, power):
            ran.append(True)
            return Population(config, model.rates(config[:4]) ** power), "static"

        found, rest = compilation.Compiled(function)(model, config, power)
        assert found.log_weights == pytest.approx(model.rates(config[:4]) ** power) and rest == "static"
        assert found.configs.tolist() == config.tolist() and not found.configs.committed
        return bool(ran)

    return call


def test_a_trace_serves_the_same_program_with_any_values_and_no_other(is_traced):
    assert is_traced() and not is_traced() and not is_traced(config=CONFIG[::-1])
    others = {"model": jaxfa.FredricksonAndersen(4)}, {"config": np.r_[CONFIG, 1]}, {"power": 3}
    assert all(is_traced(**other) and not is_traced(**other) for other in others)
    is_traced(jaxfa.East(4, c=0.1))
    with jax.enable_x64():
        assert is_traced(config=CONFIG.astype(np.int32))


def test_a_change_to_any_source_file_makes_new_traces(is_traced, tmp_path, monkeypatch):
    source = tmp_path / "package" / "models" / "rates.py"
    source.parent.mkdir(parents=True)
    monkeypatch.setattr(traces, "__file__", str(tmp_path / "package" / "traces.py"))
    for text, is_new in (("rate = 1", True), ("rate = 2", True), ("rate = 1", False)):
        source.write_text(text)
        traces.SHELF.open(tmp_path)
        assert is_traced() == is_new


class Own(jaxfa.East):
    pass


def own_function():
    pass


@pytest.mark.parametrize("model", [Own(4), eqx.tree_at(lambda model: model.c, EAST, own_function)])
def test_the_user_s_code_is_never_kept(is_traced, model):
    assert traces.SHELF.file_for(jax.tree.flatten(EAST)) and not traces.SHELF.file_for(jax.tree.flatten(model))


def test_a_damaged_trace_is_made_again_and_a_lost_folder_does_no_harm(is_traced, tmp_path):
    is_traced()
    (file,) = tmp_path.iterdir()
    content = file.read_bytes()
    for damaged in (b"", content[:-9], content[:200] + bytes([content[200] ^ 1]) + content[201:]):
        file.write_bytes(damaged)
        assert is_traced() and not is_traced()
    file.unlink()
    tmp_path.rmdir()
    assert is_traced() and is_traced()
