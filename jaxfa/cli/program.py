"""From the arguments to an exit status. Nothing slow is imported until they are parsed and signals are in hand."""

import atexit
import contextlib
import gc
import io
import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jaxfa.cli.options import BAD_INPUT, make_parser
from jaxfa.errors import JaxfaError, RunError, SettingError
from jaxfa.host.signals import Interrupted, on_stop_signals

FAILED = 1
SIGNALLED = 128  # plus the signal's number, as a shell reports it
CLOSED_PIPE = SIGNALLED + 13


def _quit(number: int, _: Any) -> None:
    """Before and after a command there is nothing to keep, and an exception could abort a library's import."""
    with contextlib.suppress(OSError):
        os.write(2, f"jaxfa: {Interrupted(number)}\n".encode())
    os._exit(SIGNALLED + number)


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Raise `Interrupted` on SIGINT or SIGTERM, whatever the code that is running makes of that exception."""
    received: list[int] = []
    report = sys.unraisablehook

    def interrupt(number: int) -> None:
        received.append(number)
        raise Interrupted(number)

    def repeat(dropped: Any) -> None:
        # Python prints and drops what is raised in a finaliser, or in JAX's callback for garbage collection.
        if isinstance(dropped.exc_value, Interrupted):
            threading.Timer(0.05, signal.raise_signal, [dropped.exc_value.number]).start()
        else:
            report(dropped)

    sys.unraisablehook = repeat
    try:
        with on_stop_signals(interrupt):
            yield
    except Exception:
        # An extension module that is interrupted while it loads raises an error of its own.
        if not received:
            raise
        raise Interrupted(received[0]) from None
    finally:
        sys.unraisablehook = report


@contextlib.contextmanager
def _kept_from_the_collector() -> Iterator[None]:
    """Imports make objects that last to the end. Searching them for garbage, again and again, is time lost."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _as_option(setting: str, args: Namespace) -> str:
    if setting == "s" and getattr(args, "sL", None) is not None:
        return "--sL"
    if setting == "model" and "hamiltonian" in args:
        return "--hamiltonian"
    return f"--{setting.replace('_', '-')}" if setting in args else setting


class Outcome(NamedTuple):
    status: int
    message: str | None = None  # what went wrong
    complete: bool = False  # whether the command came to its end, as it then did on every host


def _outcome(args: Namespace) -> Outcome:
    """Run the command. Any other exception is a bug."""
    import jax

    from jaxfa.cli import commands

    try:
        with _interruptible():
            getattr(commands, args.command.replace("-", "_"))(args)
    except commands.Incomplete as lack:
        return Outcome(FAILED, str(lack), complete=True)
    except SettingError as error:
        return Outcome(BAD_INPUT, f"error: {_as_option(error.setting, args)}: {error.cause}")
    except BrokenPipeError:
        # Python flushes standard output once more at exit, and would report the closed pipe then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Outcome(CLOSED_PIPE)
    except (RunError, OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
        return Outcome(FAILED, f"failed: {str(error) or type(error).__name__}")
    except JaxfaError as error:
        return Outcome(BAD_INPUT, f"error: {error}")
    except KeyboardInterrupt as error:
        stop = error if isinstance(error, Interrupted) else Interrupted(signal.SIGINT)
        return Outcome(SIGNALLED + stop.number, str(stop))
    return Outcome(0, complete=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run `jaxfa` with these arguments, by default the process's own, and return the exit status."""
    if argv is None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, _quit)
    # A log in ASCII has no ±, and that must not cost a finished run its table.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args = make_parser().parse_args(argv)
    except SystemExit as finished:
        return int(finished.code or 0)
    # A program that calls this function keeps its own settings.
    with _kept_from_the_collector() if argv is None else contextlib.nullcontext():
        from jaxfa.cli.cache import keep_compiled_code
        from jaxfa.cli.hardware import abandon_hosts, all_hosts_stop, choose_platforms, is_first_host
        from jaxfa.cli.printing import remark

    choose_platforms(args)
    if argv is None:
        keep_compiled_code(distributed=getattr(args, "distributed", None) is not None)
        atexit.register(gc.freeze)
    status, message, complete = _outcome(args)
    if complete:
        # A host that left at once would stop the first while it still writes.
        if message is not None and is_first_host():
            remark(f"jaxfa {args.command}: {message}")
        return status
    # Hosts mostly refuse the same input, and then the first speaks for all. But one alone may lack memory or a GPU.
    if status == BAD_INPUT and not is_first_host() and all_hosts_stop():
        return status
    if message is not None:
        remark(f"jaxfa {args.command}: {message}")
    if not (status == BAD_INPUT and is_first_host() and all_hosts_stop()):
        abandon_hosts(status)
    return status
