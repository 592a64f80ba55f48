"""Refusing a model whose states will not fit in memory."""

from jaxfa.errors import SettingError
from jaxfa.host.memory import available_bytes

# Peak use by the search and the solver, with room for the transposed graph that a driven model needs.
_BYTES_PER_JUMP = 160
_BYTES_PER_STATE = 500
_MAX_JUMPS = 2**31 - 1


def too_large(reason: str) -> SettingError:
    """The refusal of a model that is beyond exact solution."""
    return SettingError(
        "L", f"too large to solve exactly: {reason}. Use cloning (jaxfa run, or jaxfa.estimate in Python)"
    )


def require_memory(needed: int, what: str) -> None:
    """Refuse to build `what` if its `needed` bytes are not free."""
    available = available_bytes()
    if needed > available:
        raise too_large(f"{what} would not fit in the {available / 1e9:.1f} GB of memory available")


def require_room(states: int, jumps: int, bytes_per_config: int = 0) -> None:
    """Refuse a graph with at least this many states and jumps if it cannot be solved here."""
    count = f"{states:,}" if states < 10**12 else f"2^{states.bit_length() - 1}"
    needed = states * (_BYTES_PER_STATE + bytes_per_config) + jumps * _BYTES_PER_JUMP
    require_memory(needed, f"{count} or more states")
    if jumps > _MAX_JUMPS:
        raise too_large(f"its {count} or more states have over 2^31 jumps")
