"""The kernel for a plain model under an array control.

The model gives the rates and makes the moves. Each ΔU is read off the control's field, as on a lattice, for the effect
that the move is guessed to have. After each interval the weights are corrected by what those ΔU missed of the true
change in U, so they are exact whatever the guesses are.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfa.core.fusion import look_up, stored
from jaxfa.core.sums import partial_sums, total
from jaxfa.jumps.controls.array import ArrayPotential
from jaxfa.jumps.controls.pair import PairTables
from jaxfa.jumps.kernels.kernel import GeneralKernel, Survey
from jaxfa.jumps.kernels.lattice import across
from jaxfa.jumps.kernels.selection import entries, pick_by_sums
from jaxfa.jumps.models.base import Model


class ArrayState(NamedTuple):
    configs: Array
    field: Array
    counts: Array
    energy: Array  # U at the start of the interval
    steered: Array  # the sum of the ΔU that were used since


class ArrayKernel(GeneralKernel):
    patience: ClassVar[float] = 2.0
    control: ArrayPotential
    tables: PairTables
    bonds: Array
    rows: Array  # of the couplings

    def __init__(self, model: Model, control: ArrayPotential, s: Array, tilt: Array, bounds: Array | None) -> None:
        self.model, self.control, self.s, self.tilt, self.bounds = model, control, s, tilt, bounds
        self.tables = control.pair.tables()
        self.bonds, size = self.tables.among(control.places), self.tables.couplings[0, 0].size
        self.rows = jnp.pad(self.tables.couplings.reshape(size, size), ((0, 0), (0, 16)))

    @staticmethod
    def cost(sites: int, moves: int, controlled: bool) -> float:
        return 300 + 6 * (moves + sites)

    def _states(self, configs: Array) -> Array:
        return self.control.states(configs.reshape(-1, configs.shape[-1]))

    def _fresh(self, configs: Array) -> ArrayState:
        field, counts = across(self.tables.sums, states := self._states(configs))
        energy = across(self.tables.energy, states, field, counts)
        return ArrayState(configs, field, counts, energy, jnp.zeros_like(energy))

    def encode(self, configs: Array) -> ArrayState:  # type: ignore
        return self._fresh(super().encode(configs))

    def decode(self, state: ArrayState) -> Array:  # type: ignore
        return super().decode(state.configs)

    def closed(self, state: ArrayState) -> tuple[ArrayState, Array]:
        fresh = self._fresh(state.configs)
        return fresh, (state.steered - (fresh.energy - state.energy)) / 2

    def survey(self, state: ArrayState) -> Survey:  # type: ignore
        model, tables = self.model, self.tables
        # Under `vmap` a reshape or a look-up puts the clones first in memory. Flattening puts them last again.
        plain = across(model.rates, state.configs)
        plain, places = stored(plain.ravel()).reshape(plain.shape), self.control.places.ravel()
        by_count = stored(tables.count_changes(state.counts, tables.reach(len(self.control.places))))
        field = jnp.stack([look_up(channel, places) for channel in state.field])
        given = *stored((look_up(self._states(state.configs), places), field)), by_count
        changes = across(lambda *one: self.control.guessed(tables, self.bonds, *one), *given)
        factors = jnp.exp(-self.tilt * across(model.increments, state.configs) - changes / 2)
        rates = stored(
            jnp.where(plain == 0, 0, jnp.where(self.allows(plain) & (factors > 0), plain * factors, jnp.nan))
        )
        sums, escape_rate, integrand = partial_sums(rates), total(plain), across(model.integrand, state.configs)
        weight_rate = total(sums[-1]) - escape_rate - self.s * integrand
        return Survey(total(sums[-1]), weight_rate, integrand, ~self.bears(escape_rate, integrand), (sums, plain))

    def choose(self, state: ArrayState, menu: tuple, uniform: Array) -> tuple[tuple, Array]:  # type: ignore
        (sums, plain), move = menu, stored(pick_by_sums(menu[0], uniform)[0])
        increment, factor = entries(across(self.model.increments, state.configs), move), entries(sums[0], move)
        return (move, -2 * (jnp.log(factor / entries(plain, move)) + self.tilt * increment)), increment

    def apply(self, state: ArrayState, move: tuple, go: Array) -> ArrayState:  # type: ignore
        (number, change), (before, field, counts, energy, steered) = move, state
        after, control = stored(super().apply(before, number, go)), self.control
        places = [look_up(each, number) for each in control.places]
        columns = jnp.arange(len(self.rows), dtype=jnp.int32).reshape(*field.shape[:2], 1)
        for write, place in enumerate(places):
            old, new = (control.states(entries(x.reshape(-1, len(go)), place)) for x in (before, after))
            steps = jnp.stack(self.tables.channels(new)) - jnp.stack(self.tables.channels(old))
            # A move with fewer writes repeats its first.
            steps = stored(steps * (place != places[0]) if write else steps)
            for k, step in enumerate(steps):
                field += step * look_up(self.rows.ravel(), (k * field.shape[1] + place) * self.rows.shape[1] + columns)
            counts += steps
        return ArrayState(after, field, counts, energy, steered + jnp.where(go, change, 0))
