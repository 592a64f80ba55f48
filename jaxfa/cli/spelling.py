"""Reading the values that a user types. Ranges are checked where the values are used."""

import argparse
import decimal
import re
from typing import Any

MODELS = ("fa", "east", "asep", "zero-range", "ising")
HAMILTONIANS = ("ising", "heisenberg")
MEASURES = ("profile", "structure-factor")
MAX_SCAN = 10_000
# Papers and word processors put these in place of a minus sign.
DASHES = str.maketrans(dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "-"))


def _not_a(kind: str, text: str) -> argparse.ArgumentTypeError:
    hint = ""
    if re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+", text):
        hint = f"; write thousands with no separator ({text.replace(',', '')})"
        hint += ", and decimals with a point" if kind == "number" else ""
    elif "," in text and kind == "number":
        hint = "; write decimals with a point (0.3), and separate several values by spaces"
    elif re.fullmatch(r"\d+([,x×]\d+)+", text):
        hint = "; separate several values by spaces"
    elif "^" in text or "**" in text:
        hint = "; write powers of ten as in 1e3"
    return argparse.ArgumentTypeError(f"must be a {kind}, not {text!r}{hint}")


def number(text: str) -> float:
    """A real number."""
    try:
        return float(text.translate(DASHES))
    except ValueError:
        raise _not_a("number", text) from None


def whole_number(text: str) -> int:
    """An integer, which may be written as 1e3. A float would round a long seed."""
    try:
        value = decimal.Decimal(text.translate(DASHES))
    except decimal.InvalidOperation:
        raise _not_a("whole number", text) from None
    if value.is_finite() and value.adjusted() > 30:
        raise argparse.ArgumentTypeError(f"{text} is far too large")
    if not value.is_finite() or value != value.to_integral_value():
        raise _not_a("whole number", text)
    return int(value)


def numbers(text: str) -> list[float]:
    """One number, or the scan START:STOP:STEP with both ends included.

    >>> numbers("0.3:-0.1:-0.1")
    [0.3, 0.2, 0.1, 0.0, -0.1]
    """
    if ":" not in text:
        return [number(text)]
    # In decimals each value is the one that the user would have typed, and zero is exact.
    parts = [decimal.Decimal(repr(number(part))) for part in text.split(":") if part]
    if len(parts) != 3 or text.count(":") != 2 or not all(part.is_finite() for part in parts):
        raise argparse.ArgumentTypeError(f"a scan is three finite numbers, START:STOP:STEP, not {text!r}")
    start, stop, step = parts
    if step == 0 or (steps := (stop - start) / step) < 0:
        raise argparse.ArgumentTypeError(f"in {text}, STEP must lead from START towards STOP")
    if steps >= MAX_SCAN:
        raise argparse.ArgumentTypeError(f"{text} has more than {MAX_SCAN:,} points")
    if abs(steps - round(steps)) > 1e-9:
        raise argparse.ArgumentTypeError(f"in {text}, whole steps do not reach STOP; the form is START:STOP:STEP")
    return [*(float(start + i * step) for i in range(round(steps))), float(stop)]


def doubt(text: str, value: Any) -> str | None:
    """How `text` was read, if it is a number that may have been meant otherwise."""
    values = value if isinstance(value, list) else [value]
    if type(values[0]) not in (int, float) or not ("_" in text or type(value) is int and text.endswith(".000")):
        return None
    return f"{text} was read as {' '.join(str(each).removesuffix('.0') for each in values)}"


def path(text: str) -> str:
    """A name. An empty one, as from an unset shell variable, would mean the current folder."""
    if not text:
        raise argparse.ArgumentTypeError("the name is empty")
    return text


def model_name(text: str, built_in: tuple[str, ...] = MODELS) -> str:
    """One that is built in, in any letter case, or FILE.py:Name."""
    if (name := text.translate(DASHES).lower()) in built_in:
        return name
    file, _, name = text.rpartition(":")
    if not (file.lower().endswith(".py") and name.isidentifier()):
        raise argparse.ArgumentTypeError(f"must be {', '.join(built_in)} or FILE.py:Name, not {text!r}")
    return text


def hamiltonian_name(text: str) -> str:
    return model_name(text, HAMILTONIANS)


def measure_name(text: str) -> str:
    """One of `MEASURES`, also as the JSON spells it."""
    if (name := text.translate(DASHES).lower().replace("_", "-")) not in MEASURES:
        raise argparse.ArgumentTypeError(f"must be {' or '.join(MEASURES)}, with a space between the two, not {text!r}")
    return name


def assignment(text: str) -> tuple[str, str]:
    """NAME=VALUE. The value stays text until the type of its field is known."""
    name, _, value = text.partition("=")
    if not (name.isidentifier() and value):
        raise argparse.ArgumentTypeError(f"must be NAME=VALUE, with no space around the =, not {text!r}")
    return name, value
