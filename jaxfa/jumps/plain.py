"""A plain `Model` as a `System`. It need not give bounds, and it gets a control by what its walks show."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.compilation import float64_on_cpu, jit_unoptimised
from jaxfa.core.clock import Clock
from jaxfa.core.control import Control
from jaxfa.core.dynamics import Workload
from jaxfa.core.identity import model_program
from jaxfa.core.steadiness import ages
from jaxfa.core.system import Outgrown
from jaxfa.core.zero import ZeroPotential
from jaxfa.errors import ModelError, SettingError
from jaxfa.jumps.controls.array import ArrayPotential
from jaxfa.jumps.controls.counts import ALL_KNOTS, FEW_ENTRIES, CountPotential
from jaxfa.jumps.controls.table import TabulatedPotential
from jaxfa.jumps.exact.doob import doob_transform
from jaxfa.jumps.exact.evaluation import widened
from jaxfa.jumps.exact.search import search
from jaxfa.jumps.exact.states import states_of
from jaxfa.jumps.kernels.process import Process, clock_rate_of, make_process
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.chain import Chain
from jaxfa.jumps.models.exploration import Exploration, explore, sizes
from jaxfa.jumps.system import JumpSystem

# Bounds begin a little above all that the walks met, and are raised once. Float32 could not count the steps between the
# jumps of a much faster clock.
HEADROOM, MOST_HEADROOM = 16.0, 1024.0
FEW_STATES = 900  # that the walks have seen, of about 1000 samples. With more, there may be any number

_sizes = jit_unoptimised(sizes)


class PlainSystem(JumpSystem):
    found: Exploration
    headroom: Any

    @classmethod
    @float64_on_cpu()
    def of(cls, model: Model, s: float = 0.0) -> "PlainSystem":
        model_program(JumpSystem(model))  # drops the compiled walks, if the model's code has changed since
        found = explore(model, not isinstance(model, Chain))
        # An integrand that the walks never met is allowed to weigh as much as the jumps do. With no bias it is free.
        rate, integrand = found.bounds
        integrand = integrand or (rate / abs(s) if s else float(np.finfo(np.float32).max) / MOST_HEADROOM**2)
        return cls(model, found._replace(bounds=np.array([rate, integrand])), np.asarray(HEADROOM))

    @property
    def bounds(self) -> Any:
        """On the escape rate and on |integrand|."""
        return self.headroom * self.found.bounds

    @property
    def ages(self) -> bool:
        def values_at(configs: np.ndarray) -> np.ndarray:
            with float64_on_cpu():
                return np.asarray(_sizes(self.model, configs))

        found = self.found
        return bool(found.drifts.any()) and ages(values_at, found.starts, found.typical, found.drifts)

    def enlarged(self) -> Self | None:
        is_found = self.model.max_rate is None or self.model.max_integrand is None
        if not is_found or self.headroom >= MOST_HEADROOM:
            return None
        return eqx.tree_at(lambda system: system.headroom, self, np.asarray(MOST_HEADROOM))

    def diverges(self, s: float) -> bool:
        return self.found.diverges(s)

    def check(self, configs: np.ndarray) -> None:
        try:
            super().check(configs)
        except ModelError as error:
            if self.found.is_open and "above max_" in str(error):
                raise Outgrown(f"{error}. Leave the bound out, and the run will find one") from None
            raise
        met = np.abs(_sizes(self.model, configs)).max(axis=0)
        for name, value, bound in zip(("max_rate", "max_integrand"), met, self.bounds, strict=True):
            if getattr(self.model, name) is None and value > bound * (1 - 1e-5):
                what = "a rate" if name == "max_rate" else "an integrand"
                cause = f"a clone reached {what} of {value:.3g}, {self.headroom:g} times the largest with no bias"
                raise Outgrown(f"{cause}. If that is where the clones belong, give the model a `{name}`")

    def _table(self) -> TabulatedPotential | None:
        try:
            if not isinstance(self.model, Chain):
                if self.found.is_open or self.found.distinct > FEW_STATES:
                    return None
                with float64_on_cpu():
                    search(widened(self.model), self.found.typical[0], most=4 * int(self.found.distinct))
            configs = states_of(self.model).space.representatives()
        # There are more states than the walks suggested, or the start is among some that do not recur.
        except (SettingError, ModelError):
            return None
        return TabulatedPotential(configs, np.zeros(len(configs)))

    def _array(self) -> ArrayPotential | None:
        return ArrayPotential.for_exploration(self.model, self.found)

    def _counts(self) -> CountPotential | None:
        return CountPotential.for_exploration(self.found) if self.found.low.size <= ALL_KNOTS else None

    def control(self, given: Any, d: int | None) -> Control | None:
        makers = {"table": self._table, "array": self._array, "counts": self._counts}
        if d is not None or not (given is None or isinstance(given, str) and given in makers):
            return super().control(given, d)
        if given is None:
            names = [name for name in makers if name != "array" or self.found.low.size > FEW_ENTRIES]
            return next((control for name in names if (control := makers[name]()) is not None), ZeroPotential())
        if (control := makers[given]()) is None:
            raise SettingError("control", f"{given} does not suit this model; leave the choice to the run")
        return control

    def is_solvable(self, control: Control | None) -> bool:
        table = self._table() if isinstance(control, TabulatedPotential) else None
        return table is not None and np.array_equal(table.words, control.words)  # type: ignore

    def solved(self, s: float) -> tuple[TabulatedPotential, float] | None:
        states = states_of(self.model)
        try:
            doob = doob_transform(states, s)
        except SettingError:
            return None
        if not np.isfinite(doob.log_right).all():
            return None
        # U has the most digits where the clones are.
        potential = -2 * (doob.log_right - doob.log_right[np.argmax(doob.log_end + doob.log_right)])
        return TabulatedPotential(states.space.representatives(), potential), doob.scgf

    def workload(self, control: Control | None) -> Workload:
        """A count has moved once when it has crossed its own spread, which takes about its variance in jumps."""
        found, work = self.found, super().workload(control)
        spreads = np.minimum(found.variance, np.abs(found.typical).mean(axis=0)) * ~found.drifts
        is_counted = found.is_open or isinstance(control, CountPotential)
        return work._replace(sweep=max(work.sweep, float(spreads.sum()) * bool(is_counted)))

    def clock(self, s: Array) -> Clock:
        return Clock(clock_rate_of(self.model, s, self.bounds), is_random=True)

    def propagator(self, s: Array, control: Control | None) -> Process:
        return make_process(self.model, s, control, self.bounds)

    def roam(self, configs: Array, key: Array, moves: Array | int) -> Array:
        far = jnp.asarray(self.found.far, configs.dtype)[np.arange(len(configs)) % len(self.found.far)]
        is_counted = self.found.is_open | (self.found.high - self.found.low > FEW_ENTRIES).any()
        return jnp.where(is_counted, far, super().roam(configs, key, moves))
