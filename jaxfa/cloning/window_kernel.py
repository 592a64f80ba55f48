"""The fast kernel for any local rule on a ring under a window control."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfa.cloning.blocks import Layout, over_blocks, site_tables
from jaxfa.cloning.fusion import look_up, stored
from jaxfa.cloning.kernel import Kernel, Survey
from jaxfa.cloning.selection import pick, pick_among, total
from jaxfa.models.ring import RingModel
from jaxfa.potentials.window import WindowPotential


class WindowKernel(Kernel):
    """A `RingModel` under a `WindowPotential`. The state is the blocks' codes."""

    layout: Layout
    flips: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    move_rates: Array  # w_mod of every move in a block
    sums: Array  # a block's share of k_mod, of V and, if the model has one, of f
    increments: Array | None

    def __init__(self, model: RingModel, control: WindowPotential, s: Array, tilt: Array) -> None:
        self.layout, tables = site_tables(model, control, tilt)
        self.flips = model.flips
        rates = self.layout.spread(tables.controlled_rates)
        self.move_rates = rates.reshape(len(rates), -1)
        excess = jnp.sum(tables.controlled_rates - tables.rates, axis=1) - s * tables.integrand
        columns = [tables.controlled_rates.sum(axis=1), excess]
        if type(model).local_integrand is not RingModel.local_integrand:
            columns.append(tables.integrand)
        self.sums = self.layout.spread(jnp.stack(columns, axis=1)).sum(axis=1)
        is_activity = type(model).local_increments is RingModel.local_increments
        self.increments = None if is_activity else tables.increments.ravel()

    def encode(self, configs: Array) -> Array:
        return self.layout.encode(configs)

    def decode(self, state: Array) -> Array:
        return self.layout.decode(state)

    def survey(self, state: Array) -> Survey:
        sums = over_blocks(lambda number, code, _: look_up(self.sums, self.layout.row(number, code)), state)
        escape_rate, weight_rate, *integrand = jnp.moveaxis(total(sums), -1, 0)
        return Survey(escape_rate, weight_rate, integrand[0] if integrand else None, None, sums[..., 0])

    def jump(self, state: Array, survey: Survey, uniform: Array, go: Array) -> tuple[Array, Array]:
        layout, kinds = self.layout, len(self.flips)

        def choose(codes: Array, block_rates: Array, uniform: Array) -> tuple[Array, Array]:
            number, uniform = stored(pick(block_rates, uniform))
            code = stored(look_up(codes, number))
            slot, _ = pick_among(list(stored(look_up(self.move_rates, layout.row(number, code)))), uniform)
            increment = jnp.ones_like(uniform)
            if self.increments is not None:
                slot = stored(slot)
                increment = look_up(self.increments, layout.window(code, slot // kinds) * kinds + slot % kinds)
            return number * layout.sites * kinds + slot, increment

        def move_block(number: Array, code: Array, move: Array) -> Array:
            site, after = move // kinds if kinds > 1 else move, code
            for kind, offsets in enumerate(self.flips):
                moved = code
                for offset in offsets:
                    moved = layout.invert(number, moved, site + offset)
                after = jnp.where(move == site * kinds + kind, moved, after)
            return jnp.where(move >= 0, after, code)

        move, increment = jax.vmap(choose, in_axes=-1)(state, survey.menu, uniform)
        return over_blocks(move_block, state, jnp.where(go, move, -1)), increment
