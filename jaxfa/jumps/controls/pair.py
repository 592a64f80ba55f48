"""A control for any lattice: couplings between all pairs of sites."""

import itertools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.core.control import Potential, Vectors, flatten
from jaxfa.errors import SettingError
from jaxfa.jumps.controls.knots import bends, crowded_knots, hats, interpolate
from jaxfa.jumps.controls.pair_basis import Basis, basis_for
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.lattice import Lattice
from jaxfa.jumps.models.local import LatticeModel, Move
from jaxfa.jumps.models.ring import RingModel

COUNT_KNOTS, STATE_KNOTS = 24, 16
MOST_FIELDS, MOST_COUNTS = 2**15, 2**22  # beyond which the tables do not fit in memory
MOST_LABELS = 12  # beyond which even the coarsest basis has too many parameters to learn
FEW_COUNTS = 44  # below which the penalty on kinks falls no further
MOST_DENSE = 256  # sites, beyond which a Fourier transform is quicker than a product with all couplings
FEW = 5  # entries, up to which a table is searched rather than indexed

Writes = dict[int, tuple[Any, Any]]  # by slot: the site that each move writes to, and its new state


class Written(NamedTuple):
    """A site that many moves write to, with a first axis for those moves."""

    old: Array
    new: Array
    energies: Array  # φ by state
    field: Any  # a row for each channel


def local_form(model: Any) -> LatticeModel:
    """A lattice model, or a ring model as one."""
    return model.on_lattice() if isinstance(model, RingModel) else model


def entry(table: Array, index: Any) -> Array:
    """`table[..., index]` entry by entry. An index out of range, as a forbidden move may have, gives any value."""
    if table.shape[-1] <= FEW:
        found = table[..., 0]
        for number in range(1, table.shape[-1]):
            found = jnp.where(index == number, table[..., number], found)
        return found
    starts = jnp.arange(0, table.size, table.shape[-1]).reshape(table.shape[:-1])
    return table.ravel().at[starts + index].get(mode="clip", wrap_negative_indices=False)


def writes_of(lattice: Lattice, move: Move) -> Writes:
    """Of one kind of move at every site."""
    others = {slot: (np.maximum(lattice.neighbours[:, slot], 0), new) for slot, new in (move.neighbours or {}).items()}
    return {-1: (slice(None), move.state)} | others


class PairTables(eqx.Module):
    """A pair control written out. Each site carries one number n if states are ordered, and otherwise a 0 or a 1
    for each state but the first. These are its channels, and the field is the couplings times all of them."""

    couplings: Array  # [channel, site, channel, site], symmetric and 0 within a site
    energies: Array  # φ by site and state
    count_energies: Array  # h by channel and its sum over the sites
    ordered: bool = eqx.field(static=True)
    # On a large periodic lattice, the couplings of site 0 as [channel, channel, *shape]. XLA then builds no others.
    by_step: Array | None = None

    def channels(self, states: Array) -> list[Array]:
        return [states] if self.ordered else [(states == 1 + k).astype(int) for k in range(len(self.couplings))]

    def sums(self, flat: Array) -> tuple[Array, Array]:
        """The field at each site, and the count, in each channel."""
        values = jnp.stack(self.channels(flat))
        if self.by_step is None:
            return jnp.tensordot(self.couplings, values.astype(float), precision="highest"), values.sum(axis=1)
        shape, axes = self.by_step.shape[2:], range(2 - self.by_step.ndim, 0)
        spectra = jnp.fft.rfftn(values.astype(float).reshape(-1, *shape), axes=axes)
        spectra = jnp.sum(jnp.fft.rfftn(self.by_step, axes=axes).conj() * spectra, axis=1)
        return jnp.fft.irfftn(spectra, shape, axes).reshape(values.shape), values.sum(axis=1)

    def difference(self, before: Array, after: Array, with_counts: bool) -> Array:
        """The change in U, with or without that in h. Its round-off does not grow with the sites that are alike."""
        old, new = (jnp.stack(self.channels(flat)) for flat in (before, after))
        steps, sums = (new - old).astype(float), (new + old).astype(float)
        change = jnp.sum(entry(self.energies, after) - entry(self.energies, before))
        if with_counts:
            change += jnp.sum(entry(self.count_energies, new.sum(axis=1)) - entry(self.count_energies, old.sum(axis=1)))
        if self.by_step is None:
            return change + jnp.sum(sums * jnp.tensordot(self.couplings, steps, precision="highest")) / 2
        shape, axes = self.by_step.shape[2:], range(2 - self.by_step.ndim, 0)
        one, other = (jnp.fft.rfftn(x.reshape(-1, *shape), axes=axes) for x in (steps, sums))
        # Each mode stands for its mirror image too, unless that is itself.
        counts = 1 + (2 * np.arange(one.shape[-1]) % shape[-1] > 0)
        products = jnp.fft.rfftn(self.by_step, axes=axes) * one[:, None] * other.conj()
        return change + jnp.sum(products.real * counts) / (2 * len(before))

    def bonds(self, neighbours: Any) -> Array:
        """The couplings among each site and its neighbours, as [slot, slot, site, channel, channel]. It is slot -1."""
        return self.among(np.c_[neighbours, np.arange(len(neighbours))].T)

    def among(self, places: Any) -> Array:
        """The couplings among the sites in each column of `places`, as [row, row, column, channel, channel]."""
        return self.between(places[:, None], places)

    def between(self, here: Any, there: Any) -> Array:
        """The couplings of these pairs of sites, with two further axes for their channels."""
        if self.by_step is None:
            return self.couplings[:, here, :, there]
        shape = self.by_step.shape[2:]
        ends = (np.unravel_index(np.maximum(x, 0), shape) for x in (here, there))
        steps = [(b - a) % side for a, b, side in zip(*ends, shape, strict=True)]
        return jnp.moveaxis(self.by_step, (0, 1), (-2, -1))[*steps]

    def count_changes(self, counts: Array, reach: int) -> Array:
        """h(count + k) - h(count) for |k| ≤ `reach`, as [channel, k]. Any further axes of `counts` come last."""
        steps = np.arange(-reach, reach + 1).reshape(-1, *[1] * (counts.ndim - 1))
        pairs = zip(self.count_energies, counts, strict=True)
        return jnp.stack([entry(h, count + steps) - entry(h, count) for h, count in pairs])

    def reach(self, writes: int) -> int:
        """The most that a move which writes to so many sites can change a count by."""
        return writes * (self.energies.shape[1] - 1 if self.ordered else 1)

    def energy(self, flat: Array, field: Array, counts: Array) -> Array:
        """U, from the `sums`."""
        pairs = sum(jnp.sum(value * part) for value, part in zip(self.channels(flat), field, strict=True)) / 2
        return pairs + entry(self.energies, flat).sum() + entry(self.count_energies, counts).sum()

    def local_change(self, writes: dict[int, Written], bonds: Array) -> tuple[Array, list[Array]]:
        """ΔU of many moves that are alike, apart from h, and what they add to each count."""
        change, steps = jnp.zeros(()), {}
        for slot, (old, new, energies, field) in writes.items():
            steps[slot] = [a - b for a, b in zip(self.channels(new), self.channels(old), strict=True)]
            if energies.shape[1] == 2:
                change += steps[slot][0] * (field[0] + (energies[:, 1] - energies[:, 0]))
            else:
                change += entry(energies, new) - entry(energies, old)
                change += sum(step * field[k] for k, step in enumerate(steps[slot]))
        for first, second in itertools.combinations(steps, 2):
            for (a, one), (b, other) in itertools.product(enumerate(steps[first]), enumerate(steps[second])):
                change += one * other * bonds[first, second, :, a, b]
        return change, [sum(by_slot[1:], by_slot[0]) for by_slot in zip(*steps.values(), strict=True)]  # type: ignore

    def change(self, writes: Writes, bonds: Array, flat: Array, field: Array, by_count: Array) -> Array:
        """ΔU of many moves that are alike. `by_count` is `count_changes` with their `reach`."""
        written = {
            slot: Written(flat[places], jnp.asarray(new), self.energies[places], field[:, places])
            for slot, (places, new) in writes.items()
        }
        change, added = self.local_change(written, bonds)
        for table, step in zip(by_count, added, strict=True):
            change += entry(table, self.reach(len(writes)) + step)
        return change


class PairShape(NamedTuple):
    lattice: Lattice
    states: int
    ordered: bool

    @classmethod
    def of(cls, model: Model) -> "PairShape":
        local = local_form(model)
        # Two states are always ordered. A stencil does not matter to a control.
        return cls(local.lattice._with_offsets(None), int(local.states), bool(local.ordered) or local.states == 2)

    @property
    def channels(self) -> int:
        return 1 if self.ordered else self.states - 1

    @property
    def state_knots(self) -> np.ndarray:
        return np.arange(self.states) if self.states <= STATE_KNOTS else crowded_knots(self.states - 1, STATE_KNOTS)

    @property
    def count_knots(self) -> np.ndarray:
        return crowded_knots(self.lattice.sites * (self.states - 1 if self.ordered else 1), COUNT_KNOTS)

    @property
    def basis(self) -> Basis:
        return basis_for(self.lattice, self.channels, len(self.state_knots) - 1)


class PairPotential(Potential):
    """U = Σ_{i<j} J_ij n_i n_j + Σ_i φ_i(n_i) + h(Σ n_i), which is linear in its parameters.

    If states have no order, J_ij depends on the pair of states, and there is an h for the count of each state.
    """

    kind: ClassVar[str] = "pair"
    layout: ClassVar = {"pair": ("pair_parameter", "the parameters of a pair control, end to end")}
    near: Array
    far: Array
    sites: Array
    counts: Array
    shape: PairShape = eqx.field(static=True)

    @classmethod
    def zero(cls, shape: PairShape) -> "PairPotential":
        basis, channels, modes = shape.basis, shape.channels, shape.channels * shape.basis.far.shape[1]
        sizes = (basis.near.shape[1], channels, channels), modes * (modes + 1) // 2
        sizes += (basis.one_site.shape[1], len(shape.state_knots) - 1), (channels, len(shape.count_knots))
        return cls(*map(jnp.zeros, sizes), shape=shape)

    @staticmethod
    def objection(model: Model) -> str | None:
        if not isinstance(model, LatticeModel | RingModel):
            return "the pair control needs a LatticeModel or a RingModel"
        shape = PairShape.of(model)
        too_many = shape.channels >= MOST_LABELS or shape.channels * shape.lattice.sites > MOST_FIELDS
        if too_many or shape.count_knots[-1] > MOST_COUNTS:
            return f"{shape.lattice.sites} sites of {shape.states} states are too many for the pair control"

    @classmethod
    def for_model(cls, model: Model, d: int | None) -> "PairPotential":
        if d is not None:
            raise SettingError("d", "has no meaning without a window or domain control")
        return cls.zero(PairShape.of(model))

    def check(self, model: Model) -> None:
        if self.objection(model) or PairShape.of(model) != self.shape:
            raise SettingError(
                "control", f"this pair control is for {self.shape.states} states on {self.shape.lattice}"
            )

    @property
    def table_size(self) -> int:
        return (self.shape.channels * self.shape.lattice.sites) ** 2

    def _far_matrix(self) -> Array:
        """The upper triangle, as [channel, function, channel, function]."""
        channels, functions = self.shape.channels, self.shape.basis.far.shape[1]
        matrix = jnp.zeros((channels * functions,) * 2).at[np.triu_indices(channels * functions)].set(self.far)
        return matrix.reshape(channels, functions, channels, functions)

    def _count_values(self) -> Array:
        """h at its knots: `counts`, less what the other terms give to sites that share that count evenly.

        Among the counts that learning sees, h can cancel any such part of J and φ. Beyond them that part would grow
        unchecked, and could draw the clones into a trap. This way the penalty on `counts` keeps the whole of U smooth.
        """
        shape, basis = self.shape, self.shape.basis
        density, totals = shape.count_knots / shape.lattice.sites, basis.far.sum(axis=0)
        square = jnp.einsum("m,aman,n->a", totals, self._far_matrix(), totals, precision="highest")
        if self.near.size:
            square += jnp.einsum("m,maa->a", basis.near_pairs, self.near, precision="highest")
        levels = (
            hats(shape.state_knots, density)[:, 1:].T[None]
            if shape.ordered
            else np.eye(shape.channels)[..., None] * density
        )
        linear = jnp.einsum("m,mk,akn->an", basis.one_site.sum(axis=0), self.sites, levels, precision="highest")
        return self.counts - linear - square[:, None] * density**2

    def _count_energies(self) -> Array:
        knots = self.shape.count_knots
        return jax.vmap(lambda values: interpolate(knots, values, int(knots[-1]) + 1))(self._count_values())

    def __call__(self, config: Array) -> Array:
        # Each term is a parameter times a feature, so that a gradient costs no more than the features.
        shape, basis, flat = self.shape, self.shape.basis, jnp.ravel(config)
        values = (flat[None] if shape.ordered else flat == jnp.arange(1, shape.states)[:, None]).astype(float)
        levels = jnp.asarray(hats(shape.state_knots, np.arange(shape.states))[:, 1:])[flat]
        energy = jnp.sum(self.sites * jnp.matmul(basis.one_site.T, levels, precision="highest"))
        knots = len(shape.count_knots)
        places = jnp.interp(values.sum(axis=1), shape.count_knots, np.arange(knots, dtype=float))
        energy += jnp.sum(self._count_values() * jnp.maximum(1 - jnp.abs(places[:, None] - jnp.arange(knots)), 0))
        if self.near.size:
            energy += jnp.sum(
                self.near * jnp.tensordot(basis.near.T, basis.correlations(values), 1, precision="highest")
            )
        modes = jnp.matmul(values, basis.far, precision="highest").ravel()
        return energy + jnp.sum(self.far * jnp.outer(modes, modes)[np.triu_indices(len(modes))])

    def tables(self, by_step: bool = False) -> PairTables:
        """J as `couplings`, φ as `energies` and h as `count_energies`. With `by_step`, translations are used if any."""
        shape, basis = self.shape, self.shape.basis
        half = jnp.einsum("im,ambn,jn->aibj", basis.far, self._far_matrix(), basis.far, precision="highest")
        near = jnp.tensordot(basis.near, self.near, 1, precision="highest")
        if self.near.size:
            half += near.at[basis.steps()].get(mode="fill", fill_value=0).transpose(2, 0, 3, 1)
        # A site's coupling to itself is part of φ.
        own = jnp.einsum("im,aman,in->ia", basis.far, self._far_matrix(), basis.far, precision="highest")
        states = np.arange(shape.states)
        levels = hats(shape.state_knots, states)[:, 1:]
        energies = jnp.einsum("im,mk,nk->in", basis.one_site, self.sites, levels, precision="highest")
        energies += own * states**2.0 if shape.ordered else jnp.pad(own, ((0, 0), (1, 0)))
        couplings = jnp.where(jnp.eye(len(own), dtype=bool)[:, None], 0, half + half.transpose(2, 3, 0, 1))
        steps = None
        if by_step and not shape.lattice.open:
            forward, axes = near.reshape(*basis.grid, *near.shape[1:]), tuple(range(len(basis.grid)))
            steps = jnp.moveaxis(forward + jnp.roll(jnp.flip(forward, axes), 1, axes).mT, (-2, -1), (0, 1))
        return PairTables(couplings, energies, self._count_energies(), shape.ordered, steps)

    def at_all(self, configs: Array) -> Array:
        tables = self.tables(configs[0].size > MOST_DENSE)
        return jax.vmap(lambda flat: tables.energy(flat, *tables.sums(flat)))(configs.reshape(len(configs), -1))

    def changes(self, model: Model, config: Array) -> Array:
        local, tables, flat = local_form(model), self.tables(config.size > MOST_DENSE), jnp.ravel(config)
        (field, counts), bonds = tables.sums(flat), tables.bonds(local.lattice.neighbours)
        by_kind = [
            tables.change(writes, bonds, flat, field, tables.count_changes(counts, tables.reach(len(writes))))
            for writes in (writes_of(local.lattice, move) for move in local.rule_at(flat)[0])
        ]
        return jnp.stack(by_kind, axis=0 if local is model else 1).ravel()

    def roughness(self) -> Array:
        shape = self.shape
        # U is extensive, so its curvature in the count falls with the size. A prior that knows this carries the slope
        # on past the last count that learning saw. Flattening there would hide the tails of a wide distribution.
        kink = max(shape.count_knots[-1], FEW_COUNTS) ** 0.5
        smooth = [bends(shape.count_knots, values, 0.1, kink) for values in self.counts]
        return jnp.concatenate([self.near.ravel(), self.far, self.sites.ravel(), *smooth])

    def stored(self) -> tuple[dict[str, Any], Vectors]:
        lattice, states, ordered = self.shape
        where = {"neighbours": lattice.neighbours.tolist()} if lattice.is_graph else {"shape": lattice.shape}
        description = where | {"open": lattice.open, "states": states, "ordered": ordered}
        return description, {"pair": np.asarray(flatten(self)[0], float)}

    @classmethod
    def restored(cls, description: dict[str, Any], vectors: Vectors) -> "PairPotential":
        table = description.get("neighbours")
        lattice = Lattice.from_neighbours(table) if table else Lattice(description["shape"], description["open"])
        zeros, build = flatten(cls.zero(PairShape(lattice, description["states"], description["ordered"])))
        return build(jnp.asarray(vectors["pair"][np.arange(len(zeros))]))
