"""Local rules on any lattice, with any number of states a site."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfa.core.integers import without_overflow
from jaxfa.errors import ModelError, SettingError, require_integer
from jaxfa.jumps.models.base import Model, is_built_in
from jaxfa.jumps.models.lattice import Lattice, Site

MAX_STATES = 2**16
# Neighbourhoods that may be tried for a bound, in all and at once.
_MAX_NEIGHBOURHOODS, _BATCH = 2**22, 2**16


class Move(NamedTuple):
    """A jump of one site to `state`, which adds `increment` to A. `neighbours` maps slots to their new states."""

    rate: ArrayLike
    state: ArrayLike
    neighbours: dict[int, ArrayLike] | None = None
    increment: ArrayLike = 1.0


class LatticeModel(Model):
    """A model whose sites each take a state from 0 to `states` - 1, and move by a rule that sees their neighbours.

    A subclass gives `initial` and `moves`. It sets `ordered = False` if its states are mere labels. A configuration
    has the lattice's shape, and move number `kind * sites + site` is that entry of `moves` at that site. With
    `offsets`, slot k holds the site at `offsets[k]` from this one, in place of a nearest neighbour. `reverses` has an
    entry for each kind of move, which is the kind that undoes it, at whichever site.

    >>> class Voter(LatticeModel):
    ...     def initial(self, key):
    ...         return jax.random.randint(key, self.lattice.shape, 0, 2)
    ...     def moves(self, site):
    ...         return [Move(0.5 + (site.present & (site.neighbours != site.state)).sum(), 1 - site.state)]
    >>> model = Voter(Lattice(4, open=True))
    >>> model.rates(jnp.array([1, 0, 1, 1])).tolist(), float(model.max_rate)
    ([1.5, 2.5, 1.5, 0.5], 2.5)
    """

    lattice: Lattice
    # With no annotation these are not fields, and a subclass is free to make them so.
    states = 2
    ordered = True
    offsets = None

    @abc.abstractmethod
    def moves(self, site: Site) -> list[Move]:
        """One move of each kind at `site`. A move that writes to a missing neighbour is forbidden."""

    def local_integrand(self, site: Site) -> ArrayLike:
        """This site's term in the function whose time integral is added to the observable."""
        return 0.0

    def __check_init__(self) -> None:
        # Everything that reads a slot asks the lattice, so that is where the stencil goes.
        object.__setattr__(self, "lattice", require_lattice(self.lattice)._with_offsets(self.offsets))
        require_integer("states", self.states, 2, MAX_STATES)
        advice = "override moves or local_integrand, or subclass Model for a rule that is not local"
        self._require_inherited(LatticeModel, "rule_at", advice)

    @property
    def _integrates(self) -> bool:
        return type(self).local_integrand is not LatticeModel.local_integrand

    @property
    def _lattice(self) -> Lattice:
        return self.lattice

    def _scalar(self, name: str, value: Any, dtype: Any) -> Array:
        value, whole = jnp.asarray(value), dtype is not float
        if value.shape or value.dtype.kind not in ("biu" if whole else "biuf"):
            wanted, found = "integer" if whole else "real number", f"{value.dtype} of shape {value.shape}"
            raise ModelError(f"{type(self).__name__}: {name} must be one {wanted}, not {found}")
        return value.astype(dtype)

    def _moves_at(self, site: Site) -> list[Move]:
        return self._guarded(self._checked_moves, site)

    def _integrand_at(self, site: Site) -> Array:
        return self._guarded(lambda site: self._scalar("local_integrand", self.local_integrand(site), float), site)

    def _guarded(self, rule: Callable[[Site], Any], site: Site) -> Any:
        return rule(site) if is_built_in(type(self)) else without_overflow(rule, site)

    def _checked_moves(self, site: Site) -> list[Move]:
        """`moves` with checked shapes and uniform types, and with rate 0 wherever a neighbour is missing."""
        moves, slots, found = self.moves(site), range(len(site.present)), []
        if not (isinstance(moves, list | tuple) and moves and all(isinstance(move, Move) for move in moves)):
            raise ModelError(f"{type(self).__name__}: moves must give a list of at least one Move")
        for rate, state, written, increment in moves:
            if not (written is None or isinstance(written, dict) and all(slot in slots for slot in written)):
                raise ModelError(
                    f"{type(self).__name__}: the neighbours of a Move must be a dict whose keys are slots from 0 to "
                    f"{slots[-1]}"
                )
            rate = self._scalar("the rate of a Move", rate, float)
            states: dict[int, ArrayLike] = {-1: self._scalar("the state of a Move", state, jnp.int32)}
            for slot, value in (written or {}).items():
                # Where a stencil wraps onto itself, the last write to a site stands.
                states[self.lattice._aliases[slot]] = self._scalar("a neighbour's state in a Move", value, jnp.int32)
                if (self.lattice.neighbours[:, slot] < 0).any():
                    rate = jnp.where(site.present[slot], rate, 0)
            increment = self._scalar("the increment of a Move", increment, float)
            found.append(Move(rate, states.pop(-1), states or None, increment))
        return found

    def rule_at(self, config: Array) -> tuple[list[Move], Array]:
        """Each kind of move, and the integrand, with an entry for every site. `config` may be flat."""
        flat = jnp.ravel(config).astype(int)
        # With the sites along the last axis, a sum over slots adds whole vectors.
        table = self.lattice.neighbours.T
        around = flat.at[np.maximum(table, 0)].get(mode="promise_in_bounds", wrap_negative_indices=False)
        if (table < 0).any():
            around = jnp.where(table >= 0, around, 0)
        sites = Site(jnp.arange(flat.size), flat, around, jnp.asarray(table >= 0))
        return jax.vmap(lambda site: (self._moves_at(site), self._integrand_at(site)), in_axes=-1)(sites)

    def rates(self, config: Array) -> Array:
        return jnp.concatenate([move.rate for move in self.rule_at(config)[0]])

    def increments(self, config: Array) -> Array:
        return jnp.concatenate([move.increment for move in self.rule_at(config)[0]])

    def integrand(self, config: Array) -> Array:
        return self.rule_at(config)[1].sum()

    def apply(self, config: Array, move: Array) -> Array:
        flat = jnp.ravel(config)
        kind, index = jnp.divmod(jnp.asarray(move, int), flat.size)
        row = jnp.asarray(self.lattice.neighbours)[index]
        site = Site(index, flat[index].astype(int), jnp.where(row >= 0, flat[row], 0).astype(int), row >= 0)
        writes = {-1: site.state}
        for number, (_, state, written, _) in enumerate(self._moves_at(site)):
            for slot, value in ({-1: state} | (written or {})).items():
                writes[slot] = jnp.where(kind == number, value, writes.get(slot, site.neighbours[slot]))
        for slot, value in writes.items():
            flat = jnp.where(jnp.arange(flat.size) == (index if slot < 0 else row[slot]), value, flat)
        return flat.astype(config.dtype).reshape(config.shape)

    @property
    def max_rate(self) -> float | Array:
        """The largest rate in any neighbourhood. A subclass with too many of those gives a bound itself."""
        return self._largest("max_rate", lambda site: jnp.stack([m.rate for m in self._moves_at(site)]).max()).max()

    @property
    def max_integrand(self) -> float | Array:
        if not self._integrates:
            return 0.0
        return self._largest("max_integrand", lambda site: jnp.abs(self._integrand_at(site))).sum()

    def _largest(self, name: str, function: Callable[[Site], Array]) -> Array:
        """For each site, the maximum of `function` over all states of it and its neighbours."""
        present, states = self.lattice.neighbours >= 0, int(self.states)
        sites, slots = present.shape
        tried = alike = np.arange(sites)
        if not _reads_index(function, slots):
            _, tried, alike = np.unique(present, axis=0, return_index=True, return_inverse=True)
        patterns = states ** (slots + 1)
        if patterns * len(tried) > _MAX_NEIGHBOURHOODS:
            raise ModelError(
                f"{type(self).__name__}: {states} states and {slots} neighbours make too many neighbourhoods to try "
                f"them all, so the model must give {name} itself, as a property or a field"
            )

        def largest(index: Array) -> Array:
            there = jnp.asarray(present)[index]

            def value(code: Array) -> Array:
                digits = code // states ** np.arange(slots + 1) % states
                return function(Site(index, digits[0], jnp.where(there, digits[1:], 0), there))

            return jax.vmap(value)(jnp.arange(patterns)).max()

        return jax.lax.map(largest, jnp.asarray(tried), batch_size=max(1, _BATCH // patterns))[alike.ravel()]


def require_lattice(lattice: Any) -> Lattice:
    """Return `lattice` if it is a `Lattice`, and raise otherwise."""
    if not isinstance(lattice, Lattice):
        raise SettingError("lattice", f"must be a Lattice, such as Lattice((4, 4)), not {lattice!r}")
    return lattice


def _reads_index(function: Callable[[Site], Array], slots: int) -> bool:
    """Whether `function` may differ between two sites with the same neighbourhood."""
    site = Site(jnp.zeros((), int), jnp.zeros((), int), jnp.zeros(slots, int), jnp.ones(slots, bool))
    program = jax.make_jaxpr(function)(site).jaxpr
    read = [*program.outvars, *(variable for step in program.eqns for variable in step.invars)]
    return any(variable is program.invars[0] for variable in read)
