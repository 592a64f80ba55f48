"""Checking a run's settings, and choosing those that were left open."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfa.compilation import is_key
from jaxfa.core.control import Control, Potential, Terms, flatten
from jaxfa.core.custom import as_potential
from jaxfa.core.dynamics import Workload
from jaxfa.core.identity import function_program
from jaxfa.core.measures import NAMED, Measure, measures_of
from jaxfa.core.periodic import BACKWARD, PeriodicPotential
from jaxfa.core.scales import MOST_EXPONENT, Scales
from jaxfa.core.system import Order, System, own_order
from jaxfa.core.tally import LEVELS, MEASURED
from jaxfa.core.varying import Varying
from jaxfa.errors import (
    SettingError,
    require_finite,
    require_integer,
    require_positive,
    require_steady_start,
    require_times,
)
from jaxfa.host.memory import available_bytes
from jaxfa.learning.parameters import MAX_PARAMETERS
from jaxfa.learning.rules import UPDATES

POPULATIONS = 4  # in a run
SHARE = 1 / 8  # of a run, which a pilot or a burn-in takes at most
USUAL_CLONES, MAX_CLONES, FEWEST_LEARNERS = 400, 2**22, 32
FEWEST_UNWEIGHTED = 8  # clones, which fill one vector of a CPU
ROWS = 256  # snapshots in a round of learning, and at most in any one call
SNAPSHOT_ENTRIES = 2**25  # in all snapshots of a call together, which bounds the memory
CALL_WORK = 3e9  # of one call: a few seconds, so that checkpoints are timely
ROW_WORK = 300  # of tallying one clone at the end of a row
MOST_SNAPSHOTS, DEAREST_TRIAL = 2**14, 16  # that a run keeps for a fit; the sweeps that one local value may cost
HALVINGS = 6  # the most times that a diffusion's step is halved
SOLVED = "exact"  # the update of a control that has a value for every state
USUAL_EVENTS, USUAL_WORK = 250_000, 3e7  # of a clone at most, in a run whose time is left open


@dataclasses.dataclass(frozen=True)
class Settings:
    """How each point of a scan is run. None leaves a choice to the run."""

    system: System
    size: int  # entries in a configuration
    work: Workload
    clones: int  # in one population
    time: float | None  # of all populations together
    control: Any
    update: str | None = None
    iterations: int | None = 0
    damping: float | None = None
    error: float | None = None  # in G, to be reached
    max_seconds: float | None = None
    measures: tuple[Measure, ...] = ()
    times: tuple[float, ...] = ()  # finite ones, at which G is wanted too
    open: tuple[str, ...] = ()  # which of "time", "clones" and "control" the run may change
    effort: float = 1.0  # scales a time that is left open
    is_brief: bool = False  # whether the job takes less time than compiling it
    order: Order = own_order  # along which strata lie
    has_twin: bool = False  # whether the step of a diffusion is the run's choice, so that its bias must be measured
    shortest_step: float = math.inf  # to which it may be halved
    wants_trial: bool = True
    scales: Scales = Scales()
    terms: Callable[[], Terms | None] = lambda: None  # of a rich trial function. They are built when first needed

    @property
    def shapes(self) -> dict[str, list[int]]:
        return {measure.name: list(measure.shape) for measure in self.measures}

    @property
    def entries(self) -> int:
        """Of all measured functions together."""
        return sum(measure.size for measure in self.measures)

    @property
    def profile(self) -> tuple[int, int] | None:
        """Where the profile lies among the amounts, if it is measured at the end of the trajectories too."""
        first = MEASURED + sum(each.size for each in self.measures if each.name < "profile")
        return (first, first + self.size) if "profile" in self.shapes and not self.system.is_ground_state else None

    @property
    def needs_potential(self) -> bool:
        return self.control is not None and (self.profile is not None or not as_potential(self.control).is_bounded)

    @functools.cached_property
    def local_work(self) -> float:
        return self.system.local_work(self.control)

    @property
    def has_trial(self) -> bool:
        """Whether the local estimator serves. It knows continuous time only, and not the chain of a given step."""
        if not self.wants_trial or self.control is None or self.system.time_step and not self.has_twin:
            return False
        is_cheap = self.local_work <= DEAREST_TRIAL * max(self.work.sweep * self.work.event, ROW_WORK)
        return is_cheap and as_potential(self.control).is_linear(self.system.blank())  # pyright: ignore

    @property
    def snapshots(self) -> int:
        """That each population keeps of a round."""
        return int(np.clip(SNAPSHOT_ENTRIES // (8 * self.size), 1024, MOST_SNAPSHOTS)) // POPULATIONS

    def with_chosen_step(self, may_halve: bool = True) -> "Settings":
        step = self.system.time_step
        return dataclasses.replace(self, has_twin=True, shortest_step=step / 2**HALVINGS if may_halve else math.inf)

    @property
    def usual_events(self) -> float:
        return max(min(USUAL_EVENTS, USUAL_WORK / self.work.event), self.work.least)

    @property
    def learners(self) -> int:
        """The population that learns and settles. It is the measuring one if that will do, to save a compilation."""
        affordable = min(SNAPSHOT_ENTRIES / (self.size + 4), CALL_WORK / (1.4 * self.work.sweep * self.work.event))
        most = int(np.clip(affordable // ROWS, FEWEST_LEARNERS, USUAL_CLONES))
        # Fewer can miss a state that only one start in some tens falls into.
        return self.clones if min(USUAL_CLONES // 4, most) <= self.clones <= 1.5 * most else most

    def clones_at(self, s: float) -> int:
        """A dear system has as many clones as its weights need. With no weights it needs only its time."""
        is_dear = self.clones == FEWEST_LEARNERS and "clones" in self.open
        return FEWEST_UNWEIGHTED if is_dear and s == 0 and not self.system.is_mortal else self.clones

    def capacity(self, clones: int) -> int:
        """The rows that one call can record."""
        affordable = int(np.clip(SNAPSHOT_ENTRIES // (clones * (self.size + 4)), 1, ROWS))
        return ROWS if clones <= self.learners else affordable

    def room(self, device: Any) -> float:
        """How many points fit in memory at once. The factors are generous counts of working copies."""
        clones, learns = self.clones, self.iterations != 0 and self.update not in (SOLVED, BACKWARD)
        parameters = flatten(self.control)[0].size * learns
        needed = clones * (self.work.memory + POPULATIONS * (96 * LEVELS + 8 * self.size))
        needed += 16 * POPULATIONS * LEVELS * self.entries * (clones + 400)
        needed += 3 * min(clones, 1024) * self.work.event + 16 * ROWS * self.learners * parameters
        needed += 0 if self.control is None else 24 * as_potential(self.control).table_size
        if needed > (available := available_bytes(device)):
            cause = f"{clones} clones of {self.size} sites need about {needed / 1e9:.3g} GB"
            raise SettingError("clones", f"{cause}, and {available / 1e9:.3g} GB is free")
        return available / (2 * needed + 8 * SNAPSHOT_ENTRIES)

    def describe(self) -> dict[str, Any]:
        """The settings as plain values, under their names on the command line."""
        control = {"control": "off", "d": None} if self.control is None else as_potential(self.control).describe()
        learning = {"update": self.update, "iterations": self.iterations, "damping": self.damping}
        # With a space in them, these names cannot be those of a model's fields.
        wishes = {"target error": self.error, "max seconds": self.max_seconds, "measured shapes": self.shapes}
        wishes |= {"finite times": list(self.times), "ground state": self.system.is_ground_state}
        given = {name: value for name, value in wishes.items() if value}
        return {"clones": self.clones, "time": self.time} | control | learning | given


def usual_clones(platform: str, size: int, work: Workload) -> int:
    """The default population. An accelerator moves all clones at once, and is idle with fewer than 10⁶ sites or so."""
    if platform == "cpu":
        # A system that needs a long run has fewer clones for the same work. A repair adds more if they are too few.
        batches = USUAL_CLONES * USUAL_WORK // max(work.least * work.event * FEWEST_LEARNERS, 1)
        return int(np.clip(batches * FEWEST_LEARNERS, FEWEST_LEARNERS, USUAL_CLONES))
    return max(2 ** (2**20 // max(size, 64)).bit_length() // 2, USUAL_CLONES)


def check_field(scales: Scales, s: float) -> None:
    if abs(s) > scales.strongest:
        cause = f"cloning needs |s| times the largest increment to be at most {MOST_EXPONENT:g}"
        cause += ", to keep its rates within float32"
        raise SettingError("s", f"{cause}. Here that is |s| ≤ {scales.strongest:g}, not {s:g}")


def key_data_of(key: Any) -> np.ndarray:
    """The two words of one threefry key, typed or raw."""
    words = np.asarray(jax.random.key_data(key) if is_key(key) else key)
    if words.shape != (2,) or words.dtype != np.uint32:
        raise SettingError("key", f"must be one threefry key, such as jax.random.key(0), not {key!r}")
    return words


def _check_control(system: System, control: Control, config: Any) -> None:
    as_potential(control).check(system.model)
    try:
        shape = eqx.filter_eval_shape(lambda control, config: jnp.asarray(control(config)), control, config).shape
    except Exception as error:
        raise SettingError("control", f"fails on a configuration of this model: {error}") from error
    if shape != ():
        raise SettingError("control", f"must give one number U for a configuration, not an array of shape {shape}")
    if not isinstance(control, Potential):
        function_program(control, config)


def _learning(system: System, control: Any, update: Any, iterations: Any, damping: Any) -> tuple[Any, Any, Any]:
    """The checked update, iterations and damping."""
    if iterations is not None:
        iterations = require_integer("iterations", iterations, 0, 1000)
    if damping is not None and not 0 < (damping := require_finite("damping", damping)) <= 1:
        raise SettingError("damping", f"must be above 0 and at most 1, not {damping:g}")
    if not (parameters := flatten(control)[0].size):
        for name, value in (("update", update), ("iterations", iterations or None), ("damping", damping)):
            if value is not None:
                raise SettingError(name, "has no meaning without a control that has parameters to learn")
        return None, 0, None
    if isinstance(control, PeriodicPotential):
        if update is not None or damping is not None:
            raise SettingError("update" if update else "damping", "does not apply to a control that changes in time")
        return BACKWARD, iterations, None
    if update is None and iterations is None and damping is None and system.is_solvable(control):
        return SOLVED, None, None
    if parameters > MAX_PARAMETERS and iterations != 0:
        raise SettingError("control", f"has {parameters} parameters, and learning handles {MAX_PARAMETERS}")
    reversible = system.is_reversible
    if update not in (*UPDATES, None):
        raise SettingError("update", f"must be one of {', '.join(UPDATES)}, not {update!r}")
    if (update := update or as_potential(control).updates[not reversible]) == "fixed-point" and not reversible:
        cause = "fixed-point (S11) infers p_ave from p_end by detailed balance, which this model and observable"
        raise SettingError("update", f"{cause} do not claim; use lineage or variance")
    if update != "lineage" and damping is not None:
        raise SettingError("damping", f"belongs to the lineage update (S10), and the update is {update}")
    return update, iterations, damping or (0.5 if update == "lineage" else None)


def resolve(
    system: System,
    platform: str = "cpu",
    chosen: Mapping[str, Any] | None = None,
    scales: Scales = Scales(),
    *,
    clones: Any = None,
    time: Any = None,
    control: Any = None,
    d: Any = None,
    update: Any = None,
    iterations: Any = None,
    damping: Any = None,
    error: Any = None,
    max_seconds: Any = None,
    measure: Any = None,
    times: Any = None,
) -> Settings:
    """The checked settings. This compiles nothing large, so that a refusal is immediate.

    A run that is resumed keeps the clones and the control that were `chosen` for it, whatever the defaults are now.
    """
    config, given = system.blank(), {"time": time, "clones": clones, "control": control, "iterations": iterations}
    # On the way to an error, the time and the clones are only where the run begins.
    left_open = [name for name in ("time", "clones") if given[name] is None or error is not None]
    left_open += ["control"] * (control is None and iterations is None)
    usual = usual_clones(platform, config.size, system.workload(None))
    chosen = {"clones": usual, "control": None} | dict(chosen or {})
    clones = require_integer("clones", chosen["clones"] if clones is None else clones, 1, MAX_CLONES)
    goals = {"time": time, "error": error, "max_seconds": max_seconds}
    time, error, max_seconds = (None if x is None else require_positive(name, x) for name, x in goals.items())
    times = () if times is None else require_times(times, system.is_mortal)
    require_steady_start(bool(times) and (system.ages or isinstance(system.named, Varying)))
    if times and max_seconds is not None:
        raise SettingError("max_seconds", "cannot stop the replicas for finite times; shorten the longest time instead")
    if (control := system.control(chosen["control"] if control is None else control, d)) is not None:
        _check_control(system, control, config)
    learning = _learning(system, control, update, iterations, damping)
    for name, *_ in (measures := measures_of(measure, config)):
        if name in NAMED and name not in system.named_measures:
            raise SettingError("measure", f"{name} has no meaning for this model; give a function of the configuration")
    wishes = error, max_seconds, measures, times, tuple(left_open)
    terms = functools.cache(lambda: system.further_terms(control))
    sizes = config.size, system.workload(control)
    return Settings(system, *sizes, clones, time, control, *learning, *wishes, scales=scales, terms=terms)
