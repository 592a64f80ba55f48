"""Checking a run's settings, and choosing those that were left open."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfa.analysis.series import LAGS
from jaxfa.compilation import is_key
from jaxfa.errors import SettingError, require_finite, require_integer, require_positive
from jaxfa.host.memory import available_bytes
from jaxfa.jumps.controls.base import Control, Potential, flatten
from jaxfa.jumps.controls.catalogue import named_control
from jaxfa.jumps.controls.custom import as_potential
from jaxfa.jumps.kernels.process import kernel_for
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.fingerprint import forget_stale_code
from jaxfa.jumps.models.hamiltonian import Hamiltonian
from jaxfa.jumps.models.measures import Measure, has_integrand, measures_of
from jaxfa.jumps.models.validation import check_shapes, require_times
from jaxfa.learning.parameters import MAX_PARAMETERS
from jaxfa.learning.rules import UPDATES

MAX_CLONES = 2**22
ACCELERATOR_SITES, ACCELERATOR_CLONES = 2**20, 2**14
MAX_FIELD = 20.0  # the slowest controlled rates go as exp(-2s), and must stay within float32
MAX_ITERATIONS = 1000
ROWS = 256  # snapshots in a round of learning, and at most in any one call
SNAPSHOT_SITES = 2**25  # in all snapshots of a call together, which bounds the memory
SWEEP_WORK = 2**23  # `Kernel.cost` of one sweep of all the clones that learn
FEWEST_LEARNERS = 32
THREAD_BYTES = 2**28  # for the snapshots and the series of one more point
USUAL_JUMPS, USUAL_WORK = 250_000, 3e7  # per clone at most, in a run whose time is left open


class Default(int):
    """A number that was left as it is, and may be chosen afresh for the device."""


USUAL_CLONES = Default(400)


@dataclasses.dataclass(frozen=True)
class Settings:
    """How each point of a scan is run. None leaves a choice to the run."""

    model: Model
    size: int  # sites
    moves: int
    cost: float  # of a jump, on the kernel that will run
    clones: int
    time: float | None
    control: Any
    update: str | None = None
    iterations: int | None = 0
    damping: float | None = None
    effort: float = 1.0  # scales a time that is left open
    error: float | None = None  # in G, to be reached
    max_seconds: float | None = None
    measures: tuple[Measure, ...] = ()
    times: tuple[float, ...] = ()  # finite ones, at which G is wanted too

    @property
    def entries(self) -> int:
        """The numbers that are sampled from each clone at the end of a block."""
        return sum(measure.size for measure in self.measures) + has_integrand(self.model)

    @property
    def has_finals(self) -> bool:
        """Whether the profile is measured at the end of the trajectories too. A ground state has no such end."""
        return any(m.name == "profile" for m in self.measures) and not isinstance(self.model, Hamiltonian)

    @property
    def usual_jumps(self) -> float:
        """What each clone makes in a measuring run whose time is left open."""
        return min(USUAL_JUMPS, USUAL_WORK / self.cost)

    def capacity(self, clones: int) -> int:
        """The rows that one call can record."""
        affordable = int(np.clip(SNAPSHOT_SITES // (clones * (self.size + 4)), 1, ROWS))
        return ROWS if clones <= max(self.usual_learners, self.learners) else affordable

    @property
    def _most_learners(self) -> int:
        affordable = min(SNAPSHOT_SITES // (ROWS * (self.size + 4)), SWEEP_WORK // (self.size * self.cost))
        return int(np.clip(affordable, FEWEST_LEARNERS, 1024))

    @property
    def usual_learners(self) -> int:
        return min(400, self._most_learners)

    @property
    def learners(self) -> int:
        """The population that learns. It is the one that measures where that will do, which saves a compilation."""
        fewest = min(100, self._most_learners) if self.iterations != 0 else 1
        return self.clones if fewest <= self.clones <= min(1.5 * self._most_learners, 1024) else self.usual_learners

    def describe(self) -> dict[str, Any]:
        """The settings as plain values, under their names on the command line."""
        control = {"control": "off", "d": None} if self.control is None else as_potential(self.control).describe()
        learning = {"update": self.update, "iterations": self.iterations, "damping": self.damping}
        shapes = {measure.name: list(measure.shape) for measure in self.measures}
        # With a space in them, these names cannot be those of a model's fields.
        wishes = {"target error": self.error, "max seconds": self.max_seconds, "measured shapes": shapes}
        wishes |= {"finite times": list(self.times), "ground state": isinstance(self.model, Hamiltonian)}
        given = {name: value for name, value in wishes.items() if value}
        return {"clones": self.clones, "time": self.time} | control | learning | given


def usual_clones(platform: str, size: int) -> int:
    """The default population. An accelerator moves all clones at once, and is idle with fewer than 10⁶ sites or so."""
    filling = 2 ** (ACCELERATOR_SITES // size).bit_length() // 2
    return int(USUAL_CLONES if platform == "cpu" else np.clip(filling, USUAL_CLONES, ACCELERATOR_CLONES))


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


def _check_control(model: Model, control: Any, config: Any) -> None:
    as_potential(control).check(model)
    try:
        shape = eqx.filter_eval_shape(lambda control, config: jnp.asarray(control(config)), control, config).shape
    except Exception as error:
        raise SettingError("control", f"fails on a configuration of this model: {error}") from error
    if shape != ():
        raise SettingError("control", f"must give one number U for a configuration, not an array of shape {shape}")


def _choose_update(model: Model, control: Control, update: str | None, config: Any) -> str:
    reversible = eqx.filter_eval_shape(model.log_equilibrium, config) is not None
    if update is None:
        return as_potential(control).updates[not reversible]
    if update not in UPDATES:
        raise SettingError("update", f"must be one of {', '.join(UPDATES)}, not {update!r}")
    if update == "fixed-point" and not reversible:
        raise SettingError(
            "update",
            "fixed-point (S11) infers p_ave from p_end by detailed balance, which this model and observable "
            "do not claim; use lineage or variance",
        )
    return update


def check_memory(settings: Settings, device: Any) -> int:
    """How many points fit in memory at once, if one does. The factors are generous counts of working copies."""
    clones, size, moves = settings.clones, settings.size, settings.moves
    parameters = 0 if settings.iterations == 0 else flatten(settings.control)[0].size
    needed = clones * (48 * max(size, moves) + 48 * LAGS) + 3 * min(clones, 1024) * settings.cost
    needed += 12 * clones * settings.entries * (LAGS + settings.capacity(clones))
    needed += 16 * ROWS * settings.learners * parameters
    needed += 0 if settings.control is None else 24 * as_potential(settings.control).table_size
    available = available_bytes(device)
    if needed > available:
        raise SettingError(
            "clones",
            f"{clones} clones of {size} sites need about {needed / 1e9:.3g} GB, and {available / 1e9:.3g} GB is free",
        )
    return max(1, int(min(available / (2 * needed + THREAD_BYTES), MAX_CLONES)))


def resolve(
    model: Model,
    clones: Any,
    time: Any,
    control: Any,
    d: Any = None,
    update: Any = None,
    iterations: Any = None,
    damping: Any = None,
    *,
    error: Any = None,
    max_seconds: Any = None,
    measure: Any = None,
    times: Any = None,
) -> Settings:
    """The checked settings. This compiles nothing large, so that a refusal is immediate."""
    if not isinstance(model, Model):
        raise SettingError("model", f"must be a jaxfa.Model, not {model!r}")
    config, moves = check_shapes(model)
    clones = require_integer("clones", clones, 1, MAX_CLONES)
    given = {"time": time, "error": error, "max_seconds": max_seconds}
    time, error, max_seconds = (None if x is None else require_positive(name, x) for name, x in given.items())
    measures, times = measures_of(measure, config), () if times is None else require_times(model, times)
    if iterations is not None:
        iterations = require_integer("iterations", iterations, 0, MAX_ITERATIONS)
    if damping is not None and not 0 < (damping := require_finite("damping", damping)) <= 1:
        raise SettingError("damping", f"must be above 0 and at most 1, not {damping:g}")

    if control is None or isinstance(control, str):
        control = named_control(model, control, d)
    elif d is not None and d != getattr(control, "d", None):
        raise SettingError("d", "cannot change the range of a control that is given")
    if control is not None:
        _check_control(model, control, config)
    parameters = 0 if control is None else flatten(control)[0].size
    size = math.prod(config.shape)
    cost = kernel_for(model, control).cost(size, moves, control is not None)
    forget_stale_code(model, config, None if isinstance(control, Potential) else control, measures)
    wishes = {"error": error, "max_seconds": max_seconds, "measures": measures, "times": times}
    settings = Settings(model, size, moves, cost, clones, time, control, None, iterations, **wishes)

    if control is None or parameters == 0:
        for name, value in (("update", update), ("iterations", iterations or None), ("damping", damping)):
            if value is not None:
                raise SettingError(name, "has no meaning without a control that has parameters to learn")
        return dataclasses.replace(settings, iterations=0)
    if parameters > MAX_PARAMETERS and iterations != 0:
        raise SettingError("control", f"has {parameters} parameters, and learning handles {MAX_PARAMETERS}")
    update = _choose_update(model, control, update, config)
    if update != "lineage" and damping is not None:
        raise SettingError("damping", f"belongs to the lineage update (S10), and the update is {update}")
    damping = damping or (0.5 if update == "lineage" else None)
    return dataclasses.replace(settings, update=update, damping=damping)
