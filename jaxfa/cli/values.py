"""The types of the options' values. Ranges are checked where the values are used."""

from argparse import ArgumentTypeError
from decimal import Decimal, InvalidOperation
from typing import Any

PARTICLES = {"active-discs": "ActiveDiscs", "lennard-jones": "LennardJones"}
MODELS = ("fa", "east", "asep", "zero-range", "ising", *PARTICLES)
HAMILTONIANS = ("ising", "heisenberg")
MAX_SCAN = 10_000
# Papers and word processors put these in place of a minus sign.
DASHES = str.maketrans(dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "-"))


def number(text: str) -> float:
    try:
        return float(text.translate(DASHES))
    except ValueError:
        form = "write it with a point, as in 0.3 or 1e-3, and separate values by spaces"
        raise ArgumentTypeError(f"must be a number, not {text!r}; {form}") from None


def whole_number(text: str) -> int:
    """A float would round a long seed."""
    try:
        whole, fraction = divmod(Decimal(text.translate(DASHES)), 1)
        if fraction == 0:
            return int(whole)
    except InvalidOperation:  # which includes a number with more digits than Decimal keeps
        pass
    form = "write it as in 1000 or 1e3, and separate values by spaces"
    raise ArgumentTypeError(f"must be a whole number below 1e28, not {text!r}; {form}")


def numbers(text: str) -> list[float]:
    """One number, or the scan START:STOP:STEP with both ends included.

    >>> numbers("0.3:-0.1:-0.1")
    [0.3, 0.2, 0.1, 0.0, -0.1]
    """
    if ":" not in text:
        return [number(text)]
    # In decimals each value is the one that the user would have typed, and zero is exact.
    parts = [Decimal(repr(number(part))) for part in text.split(":")]
    if len(parts) != 3 or not all(part.is_finite() for part in parts):
        raise ArgumentTypeError(f"a scan is three finite numbers, START:STOP:STEP, not {text!r}")
    start, stop, step = parts
    if step == 0 or not 0 <= (steps := (stop - start) / step) < MAX_SCAN:
        raise ArgumentTypeError(f"in {text}, STEP must lead from START towards STOP, in at most {MAX_SCAN:,} points")
    if abs(steps - round(steps)) > 1e-9:
        raise ArgumentTypeError(f"in {text}, whole steps do not reach STOP; the form is START:STOP:STEP")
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
        raise ArgumentTypeError("the name is empty")
    return text


def model_name(text: str, built_in: tuple[str, ...] = MODELS) -> str:
    """One that is built in, in any letter case, or FILE.py:Name."""
    if (name := text.translate(DASHES).lower()) in built_in:
        return name
    if ".py:" not in name:
        raise ArgumentTypeError(f"must be {', '.join(built_in)} or FILE.py:Name, not {text!r}")
    return text


def measure_name(text: str) -> str:
    """Also as the JSON spells it."""
    if (name := text.lower().replace("_", "-")) not in ("profile", "structure-factor"):
        raise ArgumentTypeError(f"must be profile or structure-factor, with a space between the two, not {text!r}")
    return name


def assignment(text: str) -> tuple[str, str]:
    """NAME=VALUE. The value stays text until the type of its field is known."""
    name, _, value = text.partition("=")
    if not (name.isidentifier() and value):
        raise ArgumentTypeError(f"must be NAME=VALUE, with no space around the =, not {text!r}")
    return name, value
