"""A diffusion as a `System`."""

from collections.abc import Callable
from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.compilation import float64_on_cpu
from jaxfa.core.clock import Clock
from jaxfa.core.control import Control, Potential, flatten
from jaxfa.core.dynamics import Stretch, Workload
from jaxfa.core.steadiness import LEGS
from jaxfa.core.system import Gauges, System
from jaxfa.core.zero import ZeroPotential
from jaxfa.diffusions.checks import check_finite, terms_at
from jaxfa.diffusions.clocked import Clocked
from jaxfa.diffusions.divergence import require_finite_scgf
from jaxfa.diffusions.integrator import Integrator
from jaxfa.diffusions.model import Diffusion, Equation, equation_of, weight_rate
from jaxfa.diffusions.phases import Spring, best_spring
from jaxfa.diffusions.series import SeriesPotential
from jaxfa.diffusions.survey import Survey, survey_of
from jaxfa.diffusions.walks import MOVES, PER_SWEEP
from jaxfa.errors import SettingError


class SteppedSystem(System):
    """An event is a step of an integrator. Its length is an array, so one compiled loop serves every length."""

    step: Any

    def default_control(self) -> Potential:
        return ZeroPotential()

    @property
    def time_step(self) -> float:
        return float(self.step)

    def with_step(self, step: float) -> Self:
        return eqx.tree_at(lambda system: system.step, self, np.asarray(step, float))

    def control(self, given: Any, d: int | None) -> Control | None:
        if d is not None:
            raise SettingError("d", "is the range of a control on a lattice, and has no meaning for a diffusion")
        default = self.default_control()
        if isinstance(given, Potential) and given.kind not in (default.kind, ZeroPotential.kind):
            raise SettingError("control", f"{given.kind} is a control for another kind of model")
        if given is not None and not isinstance(given, str):
            return given
        named = {None: default, "off": None, ZeroPotential.kind: ZeroPotential(), default.kind: default}
        if given not in named:
            names = f"off, zero, {default.kind} or a potential"
            raise SettingError("control", f"must be {names} for a diffusion, not {given!r}")
        return named[given]

    def clock(self, s: Array) -> Clock:
        return Clock(1 / self.step)

    def move(self, key: Array, s: Array, control: Control | None, configs: Array, times: Array, steps: Any) -> Stretch:
        finer = eqx.tree_at(lambda system: system.step, self, (times[1] - times[0]) / steps)
        return Stretch.under(finer.propagator(s, control), key, configs, steps)

    @property
    def confines(self) -> bool:
        return True


class EquationSystem(SteppedSystem):
    """A diffusion that has not been surveyed, and so need have no steady state. It serves finite trajectories."""

    equation: Equation

    def blank(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((len(self.equation.periods),), jnp.result_type(float))

    def start(self, key: Array, extent: Array) -> Array:
        return self.equation.wrapped(jnp.asarray(self.equation.model.initial(key), float))

    def check(self, configs: np.ndarray) -> None:
        check_finite(self.equation, configs)

    def workload(self, control: Control | None) -> Workload:
        size, parameters = len(self.equation.periods), 0 if control is None else flatten(control)[0].size
        step = 30 * size + (0 if control is None else 20 * size + parameters / 2)
        return Workload(step, 1, 4, step, 128 * size + 8 * parameters)

    def propagator(self, s: Array, control: Control | None) -> Integrator:
        return Integrator(self.equation, self.step, s, control)

    def order(self, config: Array) -> Array:
        return self.equation.flow(config)[1]

    def behaviour(self, config: Array) -> Array:
        return jnp.concatenate([self.equation.values(config), 1 / jnp.array(self.equation.periods)])

    @property
    def named(self) -> Any:
        return self.model.varying if isinstance(self.model, Clocked) else self.model

    @property
    def least_order(self) -> float:
        """Noise or increments that jump are misjudged within the root of a step from there.

        For smooth functions the order is 2, but the twin's step may be too long to show all of it.
        """
        is_rough = not self.equation.has_slopes and "noise" not in self.equation.constants
        return 1 / 2 if is_rough or "increments" in self.equation.piecewise else 1 if self.equation.piecewise else 3 / 2


class DiffusionSystem(EquationSystem):
    survey: Survey

    @classmethod
    def of(cls, model: Diffusion, s: float, step: float | None, tick: Callable[[], object]) -> "DiffusionSystem":
        """For fields up to `s` in size. The step is by default half of the longest that is stable."""
        equation, survey = survey_of(equation_of(model), s, step or 0.0, tick)
        return cls(model, np.asarray(step or survey.sweep_time / 4, float), equation, survey)

    def check(self, configs: np.ndarray) -> None:
        check_finite(self.equation, configs, self.survey.centres, self._settled_widths)

    def diverges(self, s: float) -> bool:
        """It raises `RunError` in place of saying so."""
        require_finite_scgf(self.equation, self.survey, s)
        return False

    def local_work(self, control: Any) -> float:
        """E has second derivatives, which miss a kink in U or a jump in the increments."""
        is_smooth = isinstance(control, SeriesPotential | ZeroPotential) and "increments" not in self.equation.piecewise
        return 2 * len(self.equation.periods) * self.workload(control).event if is_smooth else np.inf

    def _spring(self, places: np.ndarray, s: float) -> Spring | None:
        with float64_on_cpu(), np.errstate(all="ignore"):
            return best_spring(self.equation, places, float(self.survey.sweep_time), s)

    def known_bound(self, s: float) -> float:
        """Where there are several phases, a control that holds the clones in one hides the others, home included."""
        places = np.r_[self.survey.places, self.survey.typical[: 8 * bool(len(self.survey.places))]]
        return spring.bound if (spring := self._spring(places, s)) else -np.inf

    def head_start(self, s: float, control: Control) -> Control:
        """Clones slide out of a place that only the bias holds, before they can teach the control to keep them."""
        if (spring := self._spring(self.survey.places, s) if isinstance(control, SeriesPotential) else None) is None:
            return control
        with float64_on_cpu():
            drift, noise, *_ = terms_at(self.equation, spring.place)
        # Where the drift holds x by itself, learning needs no help. The bound is too low by a small part of the cost.
        cost, home = np.sum((drift / noise) ** 2) / 2, self._spring(self.survey.typical[:8], s) or spring
        if 2 * cost * spring.time < 1 or spring.bound + cost / 8 <= home.bound:
            return control
        return cast(SeriesPotential, control).quadratic(
            spring.place, 2 * drift / noise**2, 2 / (spring.time * noise**2)
        )

    def default_control(self) -> Potential:
        """A circle needs no centre and no width, so models that differ only in their numbers share compiled code."""
        is_line, widths = np.isinf(self.equation.periods), self._settled_widths
        return SeriesPotential(
            self.equation.periods, np.where(is_line, self.survey.centres, 0), np.where(is_line, widths, widths > 0)
        )

    @property
    def _settled_widths(self) -> np.ndarray:
        """A coordinate that drifts has none. A slope of U along it would be a bias of its own, and would change G."""
        return np.where(self.survey.drifts, 0, self.survey.widths)

    @property
    def needs_float64(self) -> bool:
        """A coordinate that drifts for ever uses up its digits."""
        return bool(np.any(self.survey.drifts & (self.survey.widths > 0)))

    @property
    def ages(self) -> bool:
        return bool(self.survey.ages)

    def gauges(self, config: Array) -> Gauges:
        scales = jnp.append(self.survey.widths, self.survey.sweep_time)
        return Gauges(0.0, 0.0, 0.0, jnp.concatenate([self.equation.values(config), scales]))

    def workload(self, control: Control | None) -> Workload:
        return super().workload(control)._replace(sweep=max(1, float(self.survey.sweep_time / self.step)))

    def start(self, key: Array, extent: Array) -> Array:
        """Those of the least extent add to A the most slowly."""
        typical, roamed, share = self.survey.typical, self.survey.roamed, jax.random.uniform(key, (), jnp.float32)
        place = ((7 * jnp.nan_to_num(extent) + share) / 8 * len(roamed)).astype(int)
        return jnp.where(jnp.isnan(extent), typical[(share * len(typical)).astype(int)], roamed[place])

    def roam(self, configs: Array, key: Array, moves: Array | int) -> Array:
        return self.survey.roamed[np.linspace(0, len(self.survey.roamed) - 1, len(configs)).astype(int)]

    def steering(self, control: Control, config: Array) -> Array:
        """A coordinate with no noise is not pushed. But U changes as it drifts, and selection steers by that."""
        (drift, noise, *_), time = self.equation.terms(config), self.survey.sweep_time
        return jax.grad(control)(config) * jnp.where(noise == 0, drift * time, noise * jnp.sqrt(time))

    def weight_rate(self, s: Array | float, control: Control, config: Array) -> Array:
        return weight_rate(self.equation.terms, s, control, config)

    @property
    def longest_crossing(self) -> float:
        return LEGS * MOVES / PER_SWEEP  # a walk of the survey
