"""A jump model as a `System`."""

import dataclasses
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.clock import Clock
from jaxfa.core.control import Control, Terms
from jaxfa.core.dynamics import Workload
from jaxfa.core.system import Events, Gauges, System
from jaxfa.core.zero import ZeroPotential
from jaxfa.errors import SettingError
from jaxfa.jumps.controls.array import ArrayPotential
from jaxfa.jumps.controls.catalogue import named_control, richer_control
from jaxfa.jumps.controls.pair import local_form
from jaxfa.jumps.controls.patterns import ArrayPatterns, Patterns
from jaxfa.jumps.controls.rates import potential_changes, weight_rate
from jaxfa.jumps.controls.window import WindowPotential, window_fits
from jaxfa.jumps.controls.window_rules import window_update
from jaxfa.jumps.kernels.kernel import GeneralKernel
from jaxfa.jumps.kernels.process import Process, clock_rate_of, kernel_for, make_process
from jaxfa.jumps.kernels.step import BURST
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.chain import Chain
from jaxfa.jumps.models.hamiltonian import Hamiltonian
from jaxfa.jumps.models.local import LatticeModel
from jaxfa.jumps.models.ring import RingModel
from jaxfa.jumps.models.validation import check_model, check_shapes
from jaxfa.jumps.models.wandering import wandered

APPLIED = 4  # moves whose outcome counts towards a model's behaviour


class JumpSystem(System):
    """An event is a jump, and a step is one of the uniformised operator T = 1 + W_s/Λ."""

    def blank(self) -> jax.ShapeDtypeStruct:
        return check_shapes(self.model)[0]

    def check(self, configs: np.ndarray) -> None:
        check_model(self.model, configs)

    def control(self, given: Any, d: int | None) -> Control | None:
        if given is None or isinstance(given, str):
            return named_control(self.model, given, d)
        if d is not None and d != getattr(given, "d", None):
            raise SettingError("d", "cannot change the range of a control that is given")
        return given

    def richer(self, control: Control, s: float) -> Control | None:
        """The edge control describes an inactive domain, which only s > 0 favours."""
        return richer_control(self.model, control) if s > 0 else None

    def workload(self, control: Control | None) -> Workload:
        config, moves = check_shapes(self.model)
        is_steered = not isinstance(control, ZeroPotential | None)
        kernel = kernel_for(self.model, control)
        jump, roaming = kernel.cost(config.size, moves, is_steered), GeneralKernel.cost(config.size, moves, False)
        interval = max(BURST, kernel.idle_cost(config.size, moves) / jump)
        return Workload(jump, config.size, interval, roaming, 48 * max(config.size, moves))

    def local_work(self, control: Any) -> float:
        """V leaves out the deaths of an absorbing model.

        A ground state needs only G. For that the growth rate, which sees every jump, has proved the better estimator.
        """
        if self.is_mortal or self.is_ground_state:
            return math.inf
        config, moves = check_shapes(self.model)
        if kernel_for(self.model, control) is GeneralKernel:
            return 3 * GeneralKernel.cost(config.size, moves, not isinstance(control, ZeroPotential))
        return 1200 + moves * (25 + config.size * isinstance(control, ArrayPotential) / 2)

    def further_terms(self, control: Any) -> Terms | None:
        if isinstance(control, ArrayPotential):
            return ArrayPatterns.of(control)
        return Patterns.of(local_form(self.model)) if isinstance(self.model, RingModel | LatticeModel) else None

    def clock(self, s: Array) -> Clock:
        return Clock(clock_rate_of(self.model, s), is_random=True)

    def propagator(self, s: Array, control: Control | None) -> Process:
        return make_process(self.model, s, control)

    def start(self, key: Array, extent: Array) -> Array:
        own, confined = self.model.initial(key), self.model.confined(key, jnp.nan_to_num(extent))
        return jnp.where(jnp.isnan(extent), own, confined).astype(jnp.int32)

    def roam(self, configs: Array, key: Array, moves: Array | int) -> Array:
        return wandered(self.model, configs, key, moves)

    def order(self, config: Array) -> Array:
        return self.model.order_parameter(config)

    def events(self, s: Array, config: Array) -> Events:
        rates = self.model.rates(config)
        staying = jnp.where(rates.any(), -rates.sum() - s * self.model.integrand(config), -jnp.inf)
        return Events(rates, jnp.where(rates > 0, -s * self.model.increments(config), 0), staying)

    def steering(self, control: Control, config: Array) -> Array:
        return jnp.nan_to_num(potential_changes(self.model, control, config, self.model.rates(config)))

    def weight_rate(self, s: Array | float, control: Control, config: Array) -> Array:
        return weight_rate(self.model, control, s, config)

    def behaviour(self, config: Array) -> Array:
        model, rates = self.model, self.model.rates(config)
        allowed = jnp.cumsum(rates > 0)
        moves = jnp.searchsorted(allowed, 1 + jnp.arange(APPLIED) * allowed[-1] // APPLIED, method="compare_all")
        after = jax.vmap(lambda move: model.apply(config, move))(moves)
        # In logarithms the slowest rate counts as much as the fastest.
        parts = jnp.log(rates), jnp.where(rates > 0, model.increments(config), 0), model.integrand(config), after
        parts += model.absorbing, *(0 if x is None else x for x in (model.max_rate, model.max_integrand))
        return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in parts])

    def gauges(self, config: Array) -> Gauges:
        rates, increments = self.model.rates(config), self.model.increments(config)
        largest = jnp.where(rates > 0, jnp.abs(increments), 0).max()
        return Gauges(largest, rates.sum(), self.model.integrand(config), jnp.zeros(0))

    @property
    def usual_amounts(self) -> tuple[float, float]:
        return float(not self.model._integrates), 1.0

    @property
    def named(self) -> Model:
        return self.model._source

    @property
    def is_built_in(self) -> bool:
        return super().is_built_in and not isinstance(self.named, Chain) and self.model._derivation != "driven"

    def fields(self) -> dict[str, Any]:
        model, derived = self.named, {self.model._derivation: True} if self.model._derivation else {}
        if not isinstance(model, LatticeModel):
            return derived
        lattice, own = model.lattice, {x.name: getattr(model, x.name) for x in dataclasses.fields(model)}
        lists = {
            name: np.asarray(value).tolist()
            for name, value in own.items()
            if isinstance(value, tuple) and all(isinstance(part, Real) for part in value)
        }
        graph = {"graph": lattice.digest} if lattice.is_graph else {}
        return lists | {"shape": list(lattice.shape), "open": lattice.open} | graph | derived

    @property
    def graph(self) -> np.ndarray | None:
        lattice = self.named.lattice if isinstance(self.named, LatticeModel) else None
        return lattice.neighbours if lattice is not None and lattice.is_graph else None

    @property
    def is_mortal(self) -> bool:
        return self.model.absorbing

    @property
    def is_ground_state(self) -> bool:
        return isinstance(self.model, Hamiltonian)

    @property
    def confines(self) -> bool:
        return type(self.named).confined is not Model.confined

    @property
    def names_its_order(self) -> bool:
        return type(self.named).order_parameter is not Model.order_parameter

    @property
    def snapshot_type(self) -> Any:
        is_narrow = isinstance(self.model, RingModel | LatticeModel) and local_form(self.model).states < 128
        return np.int8 if is_narrow else None

    @property
    def has_excess(self) -> bool:
        return self.model._integrates

    def excess(self, s: Array, clock: Clock, config: Array) -> Array:
        if not self.has_excess:
            return jnp.zeros(())
        integrand = self.model.integrand(config)
        return integrand**2 / (clock.rate - self.model.rates(config).sum() - s * integrand)

    def log_equilibrium(self, config: Array) -> Array | None:
        return self.model.log_equilibrium(config)

    def forced(self, config: Array, event: Array) -> Array:
        return self.model.apply(config, event).astype(config.dtype)

    def images(self, key: Array, config: Array) -> Array:
        return self.model.images(key, config)

    def own_rule(self, control: Control) -> Callable | None:
        """The paper's rules, in the paper's setting. Elsewhere they need far more data than the moment rule."""
        fits = isinstance(control, WindowPotential) and window_fits(self.model, control.d)
        return window_update if fits and self.is_reversible else None
