"""Checking a run's settings, and choosing those that were left open."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import psutil

from jaxfa.analysis.lineages import LAGS
from jaxfa.errors import SettingError, require_finite, require_integer
from jaxfa.feedback.parameters import MAX_PARAMETERS, flatten
from jaxfa.models.base import Model
from jaxfa.models.constrained import is_plain_constrained
from jaxfa.models.ring import RingModel
from jaxfa.models.validation import check_shapes
from jaxfa.potentials.base import Control
from jaxfa.potentials.domain import DomainPotential
from jaxfa.potentials.window import MAX_RANGE, WindowPotential, move_window
from jaxfa.runs.identity import is_key
from jaxfa.runs.rounds import ROWS

MAX_CLONES = 2**22
MAX_FIELD = 20.0  # the slowest controlled rates go as exp(-2s), and must stay within float32
MAX_ITERATIONS = 1000
DEFAULT_RANGE = 4
UPDATES = ("fixed-point", "lineage", "variance")


@dataclasses.dataclass(frozen=True)
class Settings:
    """How each point of a scan is run. None leaves a choice to the run."""

    clones: int
    time: float | None
    control: Control | None
    update: str | None
    iterations: int | None
    damping: float | None
    effort: float = 1.0  # scales a time that is left open

    def describe(self) -> dict[str, Any]:
        """The settings as plain values, under their names on the command line."""
        kinds = {type(None): "off", WindowPotential: "window", DomainPotential: "domain"}
        built_in = isinstance(self.control, WindowPotential | DomainPotential)
        return {
            "clones": self.clones,
            "time": self.time,
            "control": kinds.get(type(self.control), type(self.control).__name__),
            "d": self.control.d if built_in else None,  # pyright: ignore
            "update": self.update,
            "iterations": self.iterations,
            "damping": self.damping,
        }


def check_field(s: Any) -> float:
    """`s` as a float, if cloning can work at that field."""
    value = require_finite("s", s)
    if abs(value) > MAX_FIELD:
        raise SettingError("s", f"cloning needs |s| ≤ {MAX_FIELD:g} to keep its rates within float32, not {value:g}")
    return value


def key_data_of(key: Any) -> np.ndarray:
    """The two words of one threefry key, typed or raw."""
    words = np.asarray(jax.random.key_data(key) if is_key(key) else key)
    if words.shape != (2,) or words.dtype != np.uint32:
        raise SettingError("key", f"must be one threefry key, such as jax.random.key(0), not {key!r}")
    return words


def _named_control(model: Model, name: str | None, d: int | None) -> Control | None:
    if name not in (None, "off", "window", "domain"):
        raise SettingError("control", f"must be off, window, domain or a potential, not {name!r}")
    if name == "domain" and not is_plain_constrained(model):
        raise SettingError(
            "control", "the domain control is for the FA and East models as they are built in; use window"
        )
    if name == "window" and not isinstance(model, RingModel):
        raise SettingError("control", "the window control needs a RingModel; pass a potential of your own")
    if name == "off" or not isinstance(model, RingModel):
        if d is not None:
            raise SettingError("d", "has no meaning without a window or domain control")
        return None
    if d is None:
        d = max((d for d in range(1, DEFAULT_RANGE + 1) if move_window(model, d)[1] <= model.L), default=1)
    d = require_integer("d", d, 1, MAX_RANGE)
    if name != "window" and is_plain_constrained(model):
        return DomainPotential.zero(model.L, d)
    return WindowPotential.zero(d)


def _check_control(model: Model, control: Any, config: Any) -> None:
    if isinstance(control, WindowPotential | DomainPotential):
        if not isinstance(model, RingModel):
            raise SettingError("control", f"a {type(control).__name__} needs a RingModel")
        if 2 * control.d + 1 > model.L:
            raise SettingError("d", f"a window of {2 * control.d + 1} sites is wider than the ring, L = {model.L}")
        if isinstance(control, DomainPotential) and control.L != model.L:
            raise SettingError("control", f"this domain control is for L = {control.L}, not L = {model.L}")
    try:
        shape = eqx.filter_eval_shape(lambda control, config: jnp.asarray(control(config)), control, config).shape
    except Exception as error:
        raise SettingError("control", f"fails on a configuration of this model: {error}") from error
    if shape != ():
        raise SettingError("control", f"must give one number U for a configuration, not an array of shape {shape}")


def _choose_update(model: Model, control: Control, update: str | None, config: Any) -> str:
    reversible = eqx.filter_eval_shape(model.log_equilibrium, config) is not None
    if update is None:
        built_in = isinstance(control, WindowPotential | DomainPotential)
        return "fixed-point" if built_in and reversible else "variance"
    if update not in UPDATES:
        raise SettingError("update", f"must be one of {', '.join(UPDATES)}, not {update!r}")
    if update == "fixed-point" and not reversible:
        raise SettingError(
            "update",
            "fixed-point (S11) infers p_ave from p_end by detailed balance, which this model and observable "
            "do not claim; use lineage or variance",
        )
    return update


def _check_memory(clones: int, size: int, moves: int, control: Control | None, parameters: int) -> None:
    """Refuse a run that cannot fit in memory. The factors are generous counts of working copies."""
    tabulated = control is None or isinstance(control, WindowPotential | DomainPotential)
    needed = clones * (48 * max(size, moves) + 32 * LAGS) + (0 if tabulated else 8 * min(clones, 1024) * size * moves)
    needed += 16 * ROWS * int(np.clip(clones, 400, 1024)) * min(parameters, MAX_PARAMETERS)
    available = psutil.virtual_memory().available
    if needed > available:
        raise SettingError(
            "clones",
            f"{clones} clones of {size} sites need about {needed / 1e9:.3g} GB, and {available / 1e9:.3g} GB is free",
        )


def resolve(
    model: Model, clones: Any, time: Any, control: Any, d: Any, update: Any, iterations: Any, damping: Any
) -> Settings:
    """The checked settings. This compiles nothing large, so that a refusal is immediate."""
    if not isinstance(model, Model):
        raise SettingError("model", f"must be a jaxfa.Model, not {model!r}")
    config, moves = check_shapes(model)
    clones = require_integer("clones", clones, 1, MAX_CLONES)
    if time is not None and (time := require_finite("time", time)) <= 0:
        raise SettingError("time", f"must be positive, not {time:g}")
    if iterations is not None:
        iterations = require_integer("iterations", iterations, 0, MAX_ITERATIONS)
    if damping is not None and not 0 < (damping := require_finite("damping", damping)) <= 1:
        raise SettingError("damping", f"must be above 0 and at most 1, not {damping:g}")

    if control is None or isinstance(control, str):
        control = _named_control(model, control, d)
    elif d is not None and d != getattr(control, "d", None):
        raise SettingError("d", "cannot change the range of a control that is given")
    if control is not None:
        _check_control(model, control, config)
    parameters = 0 if control is None else flatten(control)[0].size
    _check_memory(clones, math.prod(config.shape), moves, control, 0 if iterations == 0 else parameters)

    if control is None or parameters == 0:
        for name, value in (("update", update), ("iterations", iterations or None), ("damping", damping)):
            if value is not None:
                raise SettingError(name, "has no meaning without a control that has parameters to learn")
        return Settings(clones, time, control, None, 0, None)
    if parameters > MAX_PARAMETERS and iterations != 0:
        raise SettingError("control", f"has {parameters} parameters, and learning handles {MAX_PARAMETERS}")
    update = _choose_update(model, control, update, config)
    if update != "lineage" and damping is not None:
        raise SettingError("damping", f"belongs to the lineage update (S10), and the update is {update}")
    return Settings(clones, time, control, update, iterations, damping or (0.5 if update == "lineage" else None))
