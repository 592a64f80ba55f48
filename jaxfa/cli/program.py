"""From the arguments to an exit status."""

import io
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence

import jax

from jaxfa.cli import commands
from jaxfa.cli.hardware import abandon_hosts, is_first_host
from jaxfa.cli.options import BAD_INPUT, make_parser
from jaxfa.cli.printing import remark
from jaxfa.errors import JaxfaError, RunError, SettingError
from jaxfa.runs.signals import Interrupted, on_stop_signals

FAILED = 1
SIGNALLED = 128  # plus the signal's number, as a shell reports it
CLOSED_PIPE = SIGNALLED + 13


def _interrupt(number: int) -> None:
    raise Interrupted(number)


def _as_option(setting: str, args: Namespace) -> str:
    if setting == "s" and getattr(args, "sL", None) is not None:
        return "--sL"
    return f"--{setting}" if setting in args else setting


def _outcome(args: Namespace) -> tuple[int, str | None]:
    """Run the command, and give its exit status and what went wrong. Any other exception is a bug."""
    try:
        with on_stop_signals(_interrupt):
            getattr(commands, args.command)(args)
    except SettingError as error:
        return BAD_INPUT, f"error: {_as_option(error.setting, args)}: {error.cause}"
    except BrokenPipeError:
        # Python flushes standard output once more at exit, and would report the closed pipe then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE, None
    except (RunError, OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
        return FAILED, f"failed: {str(error) or type(error).__name__}"
    except JaxfaError as error:
        return BAD_INPUT, f"error: {error}"
    except KeyboardInterrupt as error:
        stop = error if isinstance(error, Interrupted) else Interrupted(signal.SIGINT)
        return SIGNALLED + stop.number, str(stop)
    return 0, None


def main(argv: Sequence[str] | None = None) -> int:
    """Run `jaxfa` with these arguments, by default the process's own, and return the exit status."""
    # A log in ASCII has no ±, and that must not cost a finished run its table.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args = make_parser().parse_args(argv)
    except SystemExit as finished:
        return int(finished.code or 0)
    status, message = _outcome(args)
    # All hosts refuse the same input, while a failure may be one host's own.
    if message is not None and (status != BAD_INPUT or is_first_host()):
        remark(f"jaxfa {args.command}: {message}")
    if status not in (0, BAD_INPUT):
        abandon_hosts(status)
    return status
