"""The checked and cached state space of a model: all of the work that does not depend on s."""

import contextlib
import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxfa.compilation import float64_on_cpu
from jaxfa.core.identity import model_program
from jaxfa.errors import SettingError
from jaxfa.jumps.exact import ring
from jaxfa.jumps.exact.evaluation import map_configs, widened
from jaxfa.jumps.exact.lumping import Lumps, lumped
from jaxfa.jumps.exact.search import require_room_for_search, search
from jaxfa.jumps.exact.space import Space
from jaxfa.jumps.exact.symmetry import RingGroup
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.chain import Chain
from jaxfa.jumps.models.exploration import Exploration, explore
from jaxfa.jumps.models.local import LatticeModel
from jaxfa.jumps.models.ring import RingModel
from jaxfa.jumps.models.validation import check_model, check_shapes, fault, starts_and_rates
from jaxfa.jumps.system import JumpSystem

_CACHED_MODELS = 4
_SOON_FOUND = 512  # states, after which it is quicker to ask whether there is an end
_cache: dict[Any, "States"] = {}


class Unbounded(SettingError):
    """The model has counts with no upper bound, and so has states only for one field at a time."""

    def __init__(self, model: Model, found: Exploration) -> None:
        super().__init__("model", "has unbounded counts, which only `exact` and `finite-time` can truncate")
        self.model, self.found = model, found


@dataclasses.dataclass(frozen=True, eq=False)
class States:
    """`space` is reduced by symmetry. `log_weight` is log p_eq of each orbit, if detailed balance holds."""

    model: Model
    space: Space
    log_weight: np.ndarray | None

    def _under(self, group: RingGroup) -> Space:
        assert isinstance(self.model, RingModel) and isinstance(self.space, ring.RingSpace)
        if group == self.space.group:
            return self.space
        with float64_on_cpu():
            return ring.ring_search(self.model, self.space.representatives()[0], group)[0]

    @functools.cached_property
    def lumps(self) -> Lumps:
        """The smaller problem that has the same top eigenvectors at every s."""
        return lumped(self.space, self.log_weight)

    @functools.cached_property
    def full(self) -> Space:
        """The space with a state for each configuration, in the order of `space.unfold()`."""
        if isinstance(self.space, ring.RingSpace):
            return self._under(RingGroup(self.space.group.L))
        return self.space

    @functools.cached_property
    def cyclic(self) -> Space:
        """The space reduced by rotations alone."""
        if isinstance(self.space, ring.RingSpace):
            return self._under(self.space.group.rotations())
        return self.space


def size_setting(model: Model) -> str:
    """The setting to blame for a size that does not suit."""
    return "shape" if isinstance(model, LatticeModel) else "L"


def states_of(model: Model, progress: bool = False, symmetry: bool = True) -> States:
    """The states of `model`, from the cache if an equal model was used lately."""
    if not isinstance(model, Model):
        raise SettingError("model", f"must be a jaxfa.Model, or a Diffusion in one or two coordinates, not {model!r}")
    leaves, structure = jax.tree.flatten(model)
    contents = ((x.dtype, x.shape, x.tobytes()) if eqx.is_array(x) else x for x in leaves)
    with float64_on_cpu():
        code = model_program(JumpSystem(widened(model)))
    key = (structure, *contents, symmetry, code)
    if (states := _cache.pop(key, None)) is None:
        try:
            with float64_on_cpu():
                states = _enumerate(widened(model), progress, symmetry)
        except SettingError as error:
            if error.setting != "L":
                raise
            raise SettingError(size_setting(model), error.cause) from None
    _cache[key] = states
    if len(_cache) > _CACHED_MODELS:
        del _cache[next(iter(_cache))]
    return states


def tilted_generator(model: Model, s: float) -> tuple[np.ndarray, sparse.csr_array]:
    """Every configuration, and W_s[C, C'] = w(C→C') e^{-s a} - δ(C, C') [k(C) + s f(C)].

    The order is that of `Solution.configs`. `p_end` is the top left eigenvector, and e^{-U*/2} the right one.
    """
    space = states_of(model).full
    loss = sparse.diags_array(space.graph.total(space.rate) + space.death + s * space.integrand)
    generator = sparse.csr_array(space.graph.matrix(space.rate * np.exp(-s * space.increment)) - loss)
    generator.sum_duplicates()
    return space.representatives(), generator


def _starts(model: Model) -> np.ndarray:
    check_shapes(model)
    starts = np.asarray(starts_and_rates(model)[0])
    # Default integers are wide only because of float64 mode, which the caller is probably not in.
    return starts.astype(np.int32) if starts.dtype == np.int64 else starts


def _enumerate(model: Model, progress: bool, symmetry: bool) -> States:
    packable = symmetry and isinstance(model, RingModel) and ring.is_packable(model)
    if isinstance(model, RingModel):
        ring.require_room_for_ring(model, 2 * model.L if packable else 1)
    if isinstance(model, LatticeModel):
        require_room_for_search(model, model.lattice.sites)
    starts = _starts(model)
    check_model(model, starts)
    if isinstance(model, RingModel):
        ring.require_room_near(model, starts[0])
    if packable and isinstance(model, RingModel):
        space = ring.symmetric_search(model, starts[0], progress)
    elif isinstance(model, LatticeModel | RingModel | Chain):
        space = search(model, starts[0], progress)
    else:
        space = _plain_search(model, starts[0], progress)
    return checked_states(model, space)


def _plain_search(model: Model, start: np.ndarray, progress: bool) -> Space:
    with contextlib.suppress(SettingError):
        return search(model, start, most=_SOON_FOUND)
    if (found := explore(model)).is_open:
        raise Unbounded(model, found)
    return search(model, start, progress)


def checked_states(model: Model, space: Space) -> States:
    """The states of `space`, if the model is sound in all of them. It needs float64 mode."""
    configs, starts = space.representatives(), _starts(model)
    check_model(model, configs)
    if not (inside := space.holds(starts)).all():
        cause = "initial gives starts that the dynamics does not connect, and one of them is"
        raise fault(model, cause, starts[np.argmin(inside)])
    _require_irreducible(model, space, configs)
    return States(model, space, _log_weight(model, space, configs))


def _require_irreducible(model: Model, space: Space, configs: np.ndarray) -> None:
    graph = space.graph
    if not len(graph.source):
        raise fault(model, "every move freezes the dynamics, so nothing survives a jump", configs[0])
    links = graph.matrix(space.rate.copy())
    links.sum_duplicates()
    _, component = csgraph.connected_components(links, connection="strong")
    if (one_way := graph.change(component) != 0).any():
        cause = "initial must start among configurations that recur, but the dynamics can leave for good"
        raise fault(model, cause, configs[graph.source[np.argmax(one_way)]])


def _log_equilibrium(model: Model, config: Any) -> Any:
    return model.log_equilibrium(config)


def _log_weight(model: Model, space: Space, configs: np.ndarray) -> np.ndarray | None:
    """The orbits' log p_eq if every jump bears out the claim of detailed balance to float64 precision."""
    if eqx.filter_eval_shape(_log_equilibrium, model, configs[0]) is None:
        return None
    log_p = map_configs(_log_equilibrium, model, configs)
    if not np.isfinite(log_p).all():
        raise fault(model, "log_equilibrium is not finite", configs[np.argmin(np.isfinite(log_p))])
    log_weight = log_p + np.log(space.multiplicity)
    tolerance = 64 * np.finfo(float).eps * (1 + np.abs(log_weight).max())
    # The bound keeps a wildly false claim finite, so that it is reported and does not overflow.
    flux = space.rate * np.exp(np.clip(-space.graph.change(log_weight) / 2, -600, 600))
    for s in (0, 1 / (np.abs(space.increment).max() or 1)):
        matrix = space.graph.matrix(flux * np.exp(-s * space.increment))
        matrix.sum_duplicates()
        excess = sparse.coo_array(matrix * (1 - tolerance) - matrix.T)
        if (excess.data > 0).any():
            # `check_model` tries every move of a lone configuration, and names the fault. If it finds none,
            # the claim is true to float32 precision only, and the general method is the safe one.
            worst = np.argmax(excess.data / (matrix[excess.coords] + np.abs(excess.data)))
            check_model(model, configs[excess.coords[0][worst], None])
            return None
    return log_weight
