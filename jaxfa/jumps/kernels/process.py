"""The uniformised operator T = 1 + W_s/Λ of a model under a control."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxfa.core.control import Control
from jaxfa.core.propagator import Clones, Moved
from jaxfa.errors import SettingError
from jaxfa.jumps.controls.array import ArrayPotential
from jaxfa.jumps.controls.domain import DomainPotential
from jaxfa.jumps.controls.edge import EdgePotential
from jaxfa.jumps.controls.pair import PairPotential, local_form
from jaxfa.jumps.controls.window import WindowPotential, window_fits
from jaxfa.jumps.kernels.array import ArrayKernel
from jaxfa.jumps.kernels.kernel import GeneralKernel
from jaxfa.jumps.kernels.lattice import LatticeKernel
from jaxfa.jumps.kernels.packed import FEWEST_SITES, PackedKernel
from jaxfa.jumps.kernels.patches import PatchKernel
from jaxfa.jumps.kernels.ring.blocks import CODE_BITS
from jaxfa.jumps.kernels.ring.domain import DomainKernel
from jaxfa.jumps.kernels.ring.edge import EdgeKernel
from jaxfa.jumps.kernels.ring.window import LongRingKernel, WindowKernel
from jaxfa.jumps.kernels.schedule import finish
from jaxfa.jumps.kernels.step import Limits, Uniformised, Walkers
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.constrained import is_plain_constrained
from jaxfa.jumps.models.local import LatticeModel
from jaxfa.jumps.models.ring import RingModel, all_windows

LONG_RING = 128  # sites, from which it pays to look up only the blocks that a jump has changed


class _State(NamedTuple):
    configs: Any  # as the kernel encodes them
    owed: Array  # steps, by a clone that has paused
    growth: Array  # in a step of a typical clone, or NaN if not yet known. One that owes steps was given it in advance


class Process(Uniformised):
    """Steps of T. Build it with `make_process`. Its `clock_rate` is Λ."""

    @property
    def is_mortal(self) -> bool:
        return self.absorbing

    @property
    def patience(self) -> float:
        return self.kernel.patience

    def encode(self, configs: Array) -> _State:
        return _State(self.kernel.encode(configs), jnp.zeros(len(configs)), jnp.full(len(configs), jnp.nan))

    def decode(self, state: _State) -> Array:
        return self.kernel.decode(state.configs)

    def propagate(self, key: Array, clones: Clones, steps: Array, mesh: Mesh | None) -> Moved:
        (configs, owed, known), shares = clones.state, jax.nn.softmax(clones.log_weights)
        configs = self.kernel.refresh(configs)
        survey, numbers = self.kernel.survey(configs), jnp.arange(len(owed), dtype=jnp.int32)
        # The ceiling stands above this growth, so a few fast clones that will soon be elsewhere must not set it.
        lasting = shares / (survey.escape_rate * jnp.maximum(steps, 1) + self.clock_rate)
        usual = jnp.sum(lasting * survey.weight_rate) / lasting.sum()
        growth = jnp.where(jnp.isnan(known[0]), jnp.log1p(usual / self.clock_rate), known[0])
        shift = jnp.nan_to_num(self.clock_rate * jnp.expm1(growth))
        pace = steps * survey.escape_rate.mean() / (self.clock_rate + shift)
        # Standard cloning weighs the jumps, and its clones never pause.
        limits = Limits(shift, jnp.where(self.jump_bias == 0, clones.ceiling, jnp.inf))
        start = Walkers(configs, numbers, steps + owed, jnp.zeros_like(owed), clones.observable, 0 * numbers)
        end = finish(self, limits, key, pace, start, mesh)

        # Clones that were making up steps are far from typical, and must not set the pace that they are paid at.
        shares = jnp.where((owed == 0) & jnp.isfinite(end.log_weight) & (self.jump_bias == 0), shares, 0)
        done = jnp.sum(shares * (steps + end.remaining)) / shares.sum()
        gained = jax.nn.logsumexp(jnp.where(shares > 0, end.log_weight + jnp.log(shares / shares.sum()), -jnp.inf))
        faster = jnp.where((done > 0) & (shares.sum() > 1 / 2), gained / done, 0)
        configs, due = self.kernel.closed(end.state)
        log_weights = clones.log_weights + (end.log_weight - faster * end.remaining) + due
        state = _State(configs, -end.remaining, jnp.full_like(owed, growth + faster))
        return Moved(Clones(state, log_weights, end.observable), end.jumps, steps * growth, jnp.any(end.remaining < 0))


def kernel_for(model: Model, control: Control | None) -> Any:
    """The class of the fastest kernel that serves this model and control."""
    if isinstance(model, RingModel) and isinstance(control, WindowPotential | DomainPotential | None):
        fits = window_fits(model, 0 if control is None else control.d, CODE_BITS)
        if fits and isinstance(control, WindowPotential | None):
            return WindowKernel if model.L < LONG_RING else LongRingKernel
        if fits and is_plain_constrained(model):
            return EdgeKernel if isinstance(control, EdgePotential) else DomainKernel
    if control is None and isinstance(model, LatticeModel):
        return LatticeKernel if model.lattice.is_graph or model.lattice.sites < FEWEST_SITES else PackedKernel
    if isinstance(control, PairPotential):
        is_own = control.shape.lattice.open == local_form(model).lattice.open
        return PatchKernel if is_own and PatchKernel.pays(local_form(model)) else LatticeKernel
    return ArrayKernel if isinstance(control, ArrayPotential) else GeneralKernel


def clock_rate_of(model: Model, s: Array | float, bounds: Any = None) -> Array:
    """Twice a bound on k + s f, and more where the tilt speeds the moves up.

    Steps without a jump are skipped, so a generous Λ adds no work. It keeps T close to continuous time.
    """
    if bounds is None and (model.max_rate is None or model.max_integrand is None):
        cause = f"{type(model).__name__} gives no max_rate or no max_integrand"
        raise SettingError("bounds", f"must be given, on the escape rate and on |integrand|, since {cause}")
    escape_rate, integrand = (0, 0) if bounds is None else bounds
    config = model.initial(jax.random.key(0))
    increments = model.increments(config)
    if isinstance(model, RingModel):
        rates, increments, _ = model.rule(all_windows(2 * model.reach + 1))
        increments = jnp.where(rates > 0, increments, 0)
    speed_up = jnp.exp(jnp.max(jnp.where(jnp.isfinite(increments), -s * increments, 0), initial=0))
    escape_rate = escape_rate if model.max_rate is None else model.rates(config).size * model.max_rate
    integrand = integrand if model.max_integrand is None else model.max_integrand
    return 2 * (escape_rate * speed_up + jnp.abs(s) * integrand)


def make_process(model: Model, s: Array | float, control: Control | None = None, bounds: Any = None) -> Process:
    """Clones that jump at the rates w_mod of `control` (Eq. 5) and are weighted by K_mod (Eq. 6).

    With no control this is standard cloning (Eq. 4): the model's own rates, and a weight exp(-s a) for a jump
    with increment a. A local rule gets a fast kernel where its control allows one. A model with no `max_rate` needs
    `bounds` on its escape rate and on |integrand|, and a clone that passes them fails the call.
    """
    s = jnp.asarray(s, float)
    tilt = jnp.zeros_like(s) if control is None else s
    kind, rate = kernel_for(model, control), clock_rate_of(model, s, bounds)
    found = [None if bounds is None else jnp.asarray(bounds, float)] * issubclass(kind, GeneralKernel)
    return Process(kind(model, control, s, tilt, *found), rate, s - tilt, bool(model.absorbing))
