"""Checks that a model keeps the contract of `Model`, on configurations that its dynamics reaches."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.compilation import jit_unoptimised
from jaxfa.errors import JaxfaError, ModelError
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.bonds import require_each_bond_once
from jaxfa.jumps.models.hamiltonian import SIGN_PROBLEM, Hamiltonian
from jaxfa.jumps.models.local import LatticeModel
from jaxfa.jumps.models.ring import RingModel, all_windows

# A model may hold float32 parameters even in float64 mode, so both modes get the same allowance.
_ROUNDING = 16 * float(np.finfo(np.float32).eps)
# Array elements that one compiled call may handle. This bounds the memory for any size of lattice.
_BUDGET = 2**21


class _Probe(NamedTuple):
    """A move and its reverse. `forward` and `backward` sum rate × increment^(0, 1, 2) over parallel moves."""

    move: Array
    forward: Array
    backward: Array
    log_before: Array
    log_after: Array
    alive: Array  # before and after the move


def check_model(model: Model, configs: Array | np.ndarray, may_freeze: bool = False) -> None:
    """Raise `ModelError` if `model` is faulty at any of `configs`, which are stacked along the first axis.

    Rates, increments, the integrand and the order parameter are checked at every configuration, and a `RingModel`'s
    rule at every window too. A claim of detailed balance is checked on a bounded sample of the moves. Only an
    `absorbing` model may be frozen, and not at its start, unless the trajectory is finite and `may_freeze`.

    >>> from jaxfa import East
    >>> check_model(East(L=4), np.array([[1, 0, 0, 0], [0, 0, 0, 0]]))  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    jaxfa.errors.ModelError: East: no move has a positive rate, so the dynamics is frozen at configuration [0 0 0 0]...
    """
    configs = np.asarray(configs)
    moves = eqx.filter_eval_shape(_check_shapes, model, configs[0]).size
    ring = isinstance(model, RingModel)
    if ring:
        _require(model, "a spin is neither 0 nor 1", configs, (configs == 0) | (configs == 1))
    if isinstance(model, LatticeModel):
        inside = (configs >= 0) & (configs < model.states)
        _require(model, f"a site has state {{}}, outside 0 to {model.states - 1},", configs, inside, configs)

    size = configs[0].size
    rows = max(1, min(2048, _BUDGET // (2 * (moves + size))))
    probes = max(1, min(rows, 512, _BUDGET // (size * _rival_count(model, moves))))
    order = np.random.default_rng(0).permutation(moves).astype(np.int32)
    for first in range(0, len(configs), rows):
        # Repeats fill a short batch, so there is one compiled shape, and each repeat probes another move.
        repeat, index = np.divmod(np.arange(rows), min(rows, len(configs) - first))
        batch = configs[first + index]
        starts = order[(first + index + repeat)[:probes] % moves]
        table, values, bounds, written, levels, probe = jax.device_get(_evaluate(model, batch, starts))
        if ring:
            _check_values(model, all_windows(2 * model.reach + 1), table, bounds, "window")
        _check_values(model, batch, values, bounds, "configuration")
        alive = values[0].any(1)
        _require(model, "order_parameter is not finite ({:g})", batch, np.isfinite(levels) | ~alive, levels)
        if isinstance(model, LatticeModel):
            cause = f"move {{}} gives a site state {{}}, outside 0 to {model.states - 1},"
            inside = (values[0] == 0) | (written >= 0) & (written < model.states)
            _require(model, cause, batch, inside, np.arange(moves), written)
        if not (model.absorbing or may_freeze or alive.all()):
            frozen = fault(model, "no move has a positive rate, so the dynamics is frozen", batch[np.argmin(alive)])
            raise ModelError(f"{frozen}. If a frozen clone should die, declare absorbing = True")
        if probe is not None:
            _check_balance(model, batch, probe)
    if model.absorbing:
        starts, rates = jax.device_get(starts_and_rates(model))
        _require(model, "initial must give a start that can move, but it is frozen", starts, rates.any(1))


def check_shapes(model: Model) -> tuple[jax.ShapeDtypeStruct, int]:
    """The shape of a configuration and the number of moves. This only traces the model, so it is quick."""

    def shape_of(member: str, *arguments: Any) -> jax.ShapeDtypeStruct:
        call = getattr(model, member)
        return _traced(model, member, lambda: jax.eval_shape(lambda: jnp.asarray(call(jax.random.key(0), *arguments))))

    config = shape_of("initial")
    moves = eqx.filter_eval_shape(_check_shapes, model, config).size
    confined = shape_of("confined", jnp.ones(()))
    if confined.shape != config.shape:
        raise ModelError(f"{type(model).__name__}: confined must give shape {config.shape}, not {confined.shape}")
    return config, moves


def count_sites(model: Model) -> int:
    """The number of entries in a configuration."""
    return model._lattice.sites if isinstance(model, RingModel | LatticeModel) else check_shapes(model)[0].size


def _traced(model: Model, member: str, call: Callable[[], Any]) -> Any:
    """The value of `call`, with a failure blamed on that `member` of the model."""
    try:
        return call()
    except JaxfaError:
        raise
    except Exception as error:
        reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise ModelError(f"{type(model).__name__}: {member} fails when JAX traces it ({reason})") from error


def fault(model: Model, cause: str, config: np.ndarray, place: str = "configuration") -> ModelError:
    """The error for a fault of `model` that shows at `config`."""
    text = np.array2string(config, threshold=128, edgeitems=8, max_line_width=sys.maxsize).replace("\n", "")
    return ModelError(f"{type(model._source).__name__}: {cause} at {place} {text}")


def _require(
    model: Model, cause: str, configs: np.ndarray, good: Any, *shown: Any, place: str = "configuration"
) -> None:
    """Raise at the first entry that is not `good`, with the entries of `shown` filled into `cause`."""
    if not good.all():
        at = np.unravel_index(np.argmin(good), good.shape)
        values = (np.broadcast_to(array, good.shape)[at] for array in shown)
        raise fault(model, cause.format(*values), configs[at[0]], place)


@eqx.filter_jit
def _check_shapes(model: Model, config: Array) -> Array:
    """Raise while tracing if a member has the wrong shape or type. This is never compiled."""

    def checked(name: str, call: Callable[[], Any], *shapes: tuple[int, ...], kinds: str = "biuf") -> Array:
        value = _traced(model, name, lambda: jnp.asarray(call()))
        if value.dtype.kind not in kinds:
            wanted = "integers" if kinds == "iu" else "real numbers"
            raise ModelError(f"{type(model).__name__}: {name} must give {wanted}, not {value.dtype}")
        if value.shape not in (shapes or [(max(1, value.size),)]):
            wanted = f"shape {shapes[0]}" if shapes else "a vector with an entry for each move"
            raise ModelError(f"{type(model).__name__}: {name} must give {wanted}, not shape {value.shape}")
        return value

    if not isinstance(model.absorbing, bool):
        raise ModelError(f"{type(model).__name__}: absorbing must be True or False")
    shape = model._lattice.shape if isinstance(model, RingModel | LatticeModel) else config.shape
    checked("initial", lambda: config, shape, kinds="iu")
    if isinstance(model, LatticeModel):
        checked("moves or local_integrand", lambda: model.rule_at(config)[1], (config.size,))
        if model.lattice.is_graph:
            require_each_bond_once(model)
    if isinstance(model, RingModel):
        window, per_kind = config[: 2 * model.reach + 1], (len(model.flips),)
        checked("local_rates", lambda: model.local_rates(window), per_kind, ())
        checked("local_increments", lambda: model.local_increments(window), per_kind, ())
        checked("local_integrand", lambda: model.local_integrand(window), ())
    rates = checked("rates", lambda: model.rates(config))
    after = checked("apply", lambda: model.apply(config, jnp.zeros((), jnp.int32)), shape, kinds="iu")
    # Float64 mode widens default integers, which is no fault of the model.
    if after.dtype not in (config.dtype, np.int64):
        raise ModelError(f"{type(model).__name__}: apply must keep the type {config.dtype}, not {after.dtype}")
    checked("increments", lambda: model.increments(config), rates.shape)
    checked("integrand", lambda: model.integrand(config), ())
    checked("order_parameter", lambda: model.order_parameter(config), ())
    images = _traced(model, "images", lambda: jnp.asarray(model.images(jax.random.key(0), config)))
    checked("images", lambda: images, (max(1, images.size // config.size), *shape), kinds="iu")
    for name in ("max_rate", "max_integrand"):
        checked(name, lambda name=name: 0 if (bound := getattr(model, name)) is None else bound, ())
    checked("log_equilibrium", lambda: 0 if (log := model.log_equilibrium(config)) is None else log, ())
    return rates


def _rivals(model: Model, moves: int, move: Array) -> Array:
    """All the moves that could repeat or undo `move`, each once, and padded with negative numbers."""
    if isinstance(model, RingModel):
        span = (2 * model.reach + 1) * len(model.flips)
        if 2 * span < moves:
            return (move + np.arange(-span, span + 1, dtype=np.int32)) % moves
    if isinstance(model, LatticeModel):
        sites, slots = model.lattice.neighbours.shape
        if (slots + 1) ** 2 < sites:
            # Two moves that change the same site each have it in their stencil.
            lattice, own = model.lattice, np.arange(sites, dtype=np.int32)[:, None]
            mirrored = lattice._with_offsets(None if lattice.is_graph else -np.array(lattice.offsets))
            out, back = (jnp.hstack([own, np.where(x < 0, own, x)]) for x in (lattice.neighbours, mirrored.neighbours))
            found = jnp.unique(back[out[move % sites]], size=(slots + 1) ** 2, fill_value=-moves)
            return (found + np.arange(0, moves, sites, dtype=np.int32)[:, None]).ravel()
    return jnp.arange(moves, dtype=jnp.int32)


def _rival_count(model: Model, moves: int) -> int:
    return jax.eval_shape(lambda move: _rivals(model, moves, move), np.int32(0)).size


def _probe(model: Model, config: Array, start: Array) -> _Probe | None:
    """Follow the first allowed move from number `start` onwards, there and back."""
    if model.log_equilibrium(config) is None:
        return None
    rates = model.rates(config)
    moves = len(rates)
    move = jnp.argmin(jnp.where(rates > 0, (jnp.arange(moves) - start) % moves, moves)).astype(jnp.int32)
    rivals = _rivals(model, moves, move)

    def moments(here: Array, there: Array) -> Array:
        joins = jax.lax.map(
            lambda rival: (model.apply(here, rival) == there).all(),
            rivals,
            batch_size=max(1, _BUDGET // config.size),
        )
        rate = jnp.where(joins & (rivals >= 0), model.rates(here)[rivals], 0)
        increment = model.increments(here)[rivals]
        return jnp.stack([rate, rate * increment, rate * increment**2]).sum(1)

    pair = jnp.stack([config, model.apply(config, move).astype(config.dtype)])
    forward, backward = jax.vmap(moments)(pair, pair[::-1])
    log_before, log_after = jnp.asarray(jax.vmap(model.log_equilibrium)(pair))
    alive = jax.vmap(model.rates)(pair).any(1).all() if model.absorbing else jnp.array(True)
    return _Probe(move, forward, backward, log_before, log_after, alive)


def _written(model: LatticeModel, config: Array) -> Array:
    """For each move, a state that it writes: one that is out of range, if there is any."""
    states = [jnp.stack([move.state, *(move.neighbours or {}).values()]) for move in model.rule_at(config)[0]]
    return jnp.concatenate([jnp.where(kind.min(0) < 0, kind.min(0), kind.max(0)) for kind in states])


@jit_unoptimised
def starts_and_rates(model: Model) -> tuple[Array, Array]:
    """A fixed sample of the model's starts, and the rates at each."""
    starts = jax.vmap(model.initial)(jax.random.split(jax.random.key(0), 32))
    return starts, jax.vmap(model.rates)(starts)


@jit_unoptimised
def _evaluate(model: Model, configs: Any, starts: Any) -> tuple[Any, Any, Any, Any, Any, _Probe | None]:
    table = model.rule(all_windows(2 * model.reach + 1)) if isinstance(model, RingModel) else None
    values = jax.vmap(lambda c: (model.rates(c), model.increments(c), model.integrand(c)))(configs)
    probe = jax.vmap(lambda c, start: _probe(model, c, start))(configs[: len(starts)], starts)
    written = jax.vmap(lambda c: _written(model, c))(configs) if isinstance(model, LatticeModel) else None
    levels = jax.vmap(model.order_parameter)(configs)
    return table, values, (model.max_rate, model.max_integrand), written, levels, probe


def _check_values(model: Model, configs: np.ndarray, values: Any, bounds: Any, place: str) -> None:
    rates, increments, integrand = values
    max_rate, max_integrand = (sys.float_info.max / 2**16 if x is None else float(x) for x in bounds)

    def require(cause: str, good: Any, *shown: Any) -> None:
        _require(model, cause, configs, good, *shown, place=place)

    move = np.arange(rates.shape[1])
    require("move {} has a rate that is not finite ({:g})", np.isfinite(rates), move, rates)
    if isinstance(model, Hamiltonian):
        require(SIGN_PROBLEM + ", but move {} has the element {:g}", rates >= 0, move, -rates)
    require("move {} has a negative rate ({:g})", rates >= 0, move, rates)
    for at, faulty in np.argwhere(~np.isfinite(increments))[:1]:
        require(model._faulty_increment(configs[at], faulty), np.isfinite(increments), move, increments)
    require("the integrand is not finite ({:g})", np.isfinite(integrand), integrand)
    for name, bound in (("max_rate", max_rate), ("max_integrand", max_integrand)):
        if not np.isfinite(bound):
            raise ModelError(f"{type(model).__name__}: {name} must be finite, not {bound}")
    below = rates <= np.float64(max_rate * (1 + _ROUNDING))
    require("move {} has rate {:g}, above max_rate = {:g},", below, move, rates, max_rate)
    # A float32 sum over many sites collects rounding error.
    below = np.abs(integrand) <= max_integrand * (1 + _ROUNDING * np.sqrt(configs[0].size))
    require("|integrand| is {:g}, above max_integrand = {:g},", below, np.abs(integrand), max_integrand)


def _check_balance(model: Model, configs: np.ndarray, probe: _Probe) -> None:
    # The claim is about the survivors, so a move that kills needs no reverse.
    configs = configs[: len(probe.alive)][probe.alive]
    move, forward, backward, before, after = (np.asarray(part, float)[probe.alive] for part in probe[:-1])

    def require(cause: str, good: Any, *shown: Any) -> None:
        claim = "H must be symmetric" if isinstance(model, Hamiltonian) else "log_equilibrium claims detailed balance"
        _require(model, f"{claim}, but {cause}", configs, good, move, *shown)

    require("it is not finite on both sides of move {:.0f}", np.isfinite(before) & np.isfinite(after))
    require("move {:.0f} has no reverse move", backward[:, 0] != 0)
    with np.errstate(invalid="ignore", over="ignore"):
        log_ratio = np.log(forward[:, 0]) - np.log(backward[:, 0])
        allowance = _ROUNDING * (1 + np.abs(before) + np.abs(log_ratio))
        require(
            "the rates of move {:.0f} and its reverse ({:g} and {:g}) do not balance a ratio p_eq of {:g}",
            np.abs(log_ratio - (after - before)) <= allowance,
            *(forward[:, 0], backward[:, 0], np.exp(after - before)),
        )
    there, back = forward[:, 1:] / forward[:, :1], backward[:, 1:] / backward[:, :1]
    scale = (there[:, 1:] + back[:, 1:]) ** np.array([0.5, 1])
    require(
        "the increments of move {:.0f} and its reverse differ ({:g} and {:g})",
        (np.abs(there - back) <= _ROUNDING * scale).all(1),
        *(there[:, 0], back[:, 0]),
    )
