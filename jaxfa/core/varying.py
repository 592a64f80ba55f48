"""Models that change in time."""

import abc
from typing import Any

import jax
import jax.numpy as jnp

from jaxfa.core.members import Members
from jaxfa.errors import JaxfaError, ModelError, SettingError, require_positive


class Varying(Members):
    """A function from the time to a jump model or a diffusion. The start is that of `at(0)`.

    With a `period` the driving repeats, and G has a limit at long times. With None it is a protocol that runs once.
    Rates, forces and the observable may all change. What each move does, and the shape of a configuration, may not.
    """

    # With no annotation this is not a field, and a subclass is free to make it one, or a property.
    period = None

    @abc.abstractmethod
    def at(self, t: Any) -> Any:
        """The model at the time `t`, which JAX traces."""


def at_time(model: Any, t: Any) -> Any:
    return model.at(t) if isinstance(model, Varying) else model


def at_first(model: Any) -> Any:
    """The model at time 0. This raises `ModelError` if JAX cannot trace the time."""
    if not isinstance(model, Varying):
        return model
    try:
        jax.eval_shape(lambda t: (model.at(t), None)[1], jnp.zeros(()))
    except JaxfaError:
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0]
        advice = "use jax.numpy, and jnp.where in place of if"
        raise ModelError(f"{type(model).__name__}: at fails when JAX traces the time; {advice} ({cause})") from error
    return model.at(0.0)


def period_of(model: Varying) -> float:
    """For a limit of long times, which a protocol that runs once does not have."""
    if model.period is None:
        cause = f"{type(model).__name__} has no period, so G has no limit at long times"
        raise SettingError("model", f"{cause}; give it a `period`, or use finite-time or distribution")
    try:
        return require_positive("period", model.period)
    except SettingError as error:
        raise ModelError(f"{type(model).__name__}: period {error.cause}") from None


def start_of(model: Any, start: str | None) -> str:
    """Where finite trajectories begin, if that is not said."""
    if start not in (None, "stationary", "initial"):
        raise SettingError("start", f"must be stationary or initial, not {start!r}")
    if start == "stationary" and isinstance(model, Varying):
        raise SettingError("start", "must be initial, since a model that changes in time has no stationary state")
    return start or ("initial" if isinstance(model, Varying) else "stationary")
