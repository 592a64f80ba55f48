"""What happens before a command computes: imports, signals and the choice of platforms."""

import signal
import time

import pytest

import jaxfa
from tests.commands import call, spawn, wait


def run_after(prelude, line):
    """Run the command line in a new process, after these lines of Python."""
    code = f"import os, runpy, signal, sys\n{prelude}\nrunpy.run_module('jaxfa', run_name='__main__')"
    return wait(spawn(line, program=("-c", code)))


@pytest.mark.parametrize("line, status", [("--help", 0), ("run --help", 0), ("run --L 10 --s x", 2)])
def test_help_and_misspelt_input_need_no_numerical_library(line, status):
    done = run_after("sys.modules.update(jax=None, numpy=None, scipy=None)", line)
    assert done.status == status and "Traceback" not in done.err


def test_names_and_submodules_appear_at_their_first_use():
    code = "import sys, jaxfa; assert 'jax' not in sys.modules and set(jaxfa.__all__) <= set(dir(jaxfa));"
    code += "jaxfa.interface.peak, jaxfa.Result; assert not hasattr(jaxfa, 'nothing')"
    done = wait(spawn("", program=("-c", code)))
    assert done.status == 0, done.err
    assert all(getattr(jaxfa, name).__name__.split(".")[-1] == name for name in jaxfa.__all__)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_the_imports_stops_quietly(number):
    hook = f"lambda event, args: event == 'import' and args[0] == 'jaxlib' and signal.raise_signal({number:d})"
    done = run_after(f"sys.addaudithook({hook})", "interface")
    assert done == (128 + number, "", f"jaxfa: stopped by {number.name}\n")


def in_an_extension_that_loads():
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None


def in_a_finaliser():
    class Doomed:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    Doomed()
    for _ in range(1000):
        time.sleep(0.01)


@pytest.mark.parametrize("interrupt", [in_an_extension_that_loads, in_a_finaliser])
def test_a_signal_stops_the_command_wherever_it_lands(interrupt, monkeypatch):
    monkeypatch.setattr("jaxfa.cli.commands.interface", lambda _: interrupt())
    assert call("interface") == (130, "", "jaxfa interface: stopped by SIGINT\n")


MOCK_ACCELERATOR = """
del os.environ["JAX_PLATFORMS"]
import jax.extend
jax.extend.backend.register_backend_factory("mock", lambda: os._exit(77), priority=500)
"""


@pytest.mark.parametrize(
    "line, status",
    [("run --L 10 --s 0.1 --clones 0 --backend cpu", 2), ("exact --L 4 --s 0.1", 0), ("run --L 10 --s 0.1", 77)],
)
def test_an_accelerator_is_opened_only_to_clone_on_it(line, status):
    done = run_after(MOCK_ACCELERATOR, line)
    assert done.status == status, done.err


def test_a_platform_without_a_device_is_refused():
    prelude = "os.environ['JAX_PLATFORMS'] = 'cuda'; os.environ['CUDA_VISIBLE_DEVICES'] = ''"
    done = run_after(prelude, "run --L 10 --s 0.1")
    assert done.status == 2 and "--backend" in done.err and "JAX_PLATFORMS" in done.err and "Traceback" not in done.err
