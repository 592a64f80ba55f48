"""A step of weak order two for x and A together, and the propagator that steers it by shifting its noise."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxfa.core.control import Control
from jaxfa.core.fusion import stored
from jaxfa.core.propagator import Clones, Moved, Propagator
from jaxfa.core.randomness import uniform_pair
from jaxfa.diffusions.model import Equation

# In standard deviations. Any shift has exact weights, and a bounded one cannot throw a clone to infinity.
LONGEST_SHIFT = 3.0
BATCH = 16  # steps


def repeat(step: Callable[[Array, Any], Any], steps: Array, start: Any, is_batched: bool) -> Any:
    """`fori_loop` from 0. A GPU waits for the host at each of its turns, and not within a batch of fixed length."""
    if not is_batched:
        return lax.fori_loop(jnp.int32(0), steps.astype(jnp.int32), step, start)

    def batch(number: Array, carry: Any) -> Any:
        return lax.scan(lambda x, n: (step(n, x), None), carry, number * BATCH + jnp.arange(BATCH, dtype=jnp.int32))[0]

    batches = steps.astype(jnp.int32) // BATCH
    return lax.fori_loop(batches * BATCH, steps.astype(jnp.int32), step, repeat(batch, batches, start, False))


def _along(equation: Equation, x: Array, path: Array, noise: Array | None) -> tuple[Array, Array]:
    """The changes in x and A while the Wiener processes move straight by `path`, by Runge and Kutta's rule.

    If `noise` is given, it keeps that value.
    """
    change, moved, added = jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros((), x.dtype)
    for reach, share in ((0, 1 / 6), (1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6)):
        terms = equation.terms(x + reach * change if reach else x)
        change = (terms.noise if noise is None else noise) * path
        moved, added = moved + share * change, added + share * jnp.sum(terms.increments * change)
    return moved, added


def _kick(equation: Equation, x: Array, wiener: Array, detour: Array) -> tuple[Array, Array]:
    """The changes in x and A from the noise alone.

    A straight path would miss the area that a Brownian one encloses, which is an error of first order in a current
    or with noise that depends on the state. A path with one corner has it (Ninomiya and Ninomiya 2009).

    The slope of noise that jumps misses the jump, and a path through it would follow Stratonovich's rule. Such noise
    is frozen at its first value, so that x has no mean change, as Itô's rule demands.
    """
    terms = equation.terms(x)
    frozen = terms.noise if equation.is_frozen_in_a_step else None
    if frozen is not None and "increments" in equation.constants:
        return frozen * wiener, jnp.sum(terms.increments * frozen * wiener)
    first = _along(equation, x, wiener / 2 + detour, frozen)
    second = _along(equation, x + first[0], wiener / 2 - detour, frozen)
    return first[0] + second[0] if frozen is None else frozen * wiener, first[1] + second[1]


def take_step(
    equation: Equation, x: Array, step: Array, normal: Callable[[Array], Array], signs: Array
) -> tuple[Array, Array, Array]:
    """The changes in x and A over half a step of drift, the noise, and the other half. Also the last point probed.

    With constant noise this is Heun's scheme. `normal` gives the Gaussian numbers for the point at which they act.
    """
    drift, rate = stored(equation.flow(x))
    middle = x + step / 2 * drift
    moved, added = _kick(equation, middle, jnp.sqrt(step) * normal(middle), jnp.sqrt(step / 2) * signs)
    ahead = stored(x + (step * drift + moved))
    later_drift, later_rate = equation.flow(ahead)
    return moved + step / 2 * (drift + later_drift), added + step / 2 * (rate + later_rate), ahead


def random_numbers(key: Array, places: Array, count: Array) -> tuple[Array, Array]:
    """A standard Gaussian number and a sign for each of `places`, at step number `count`."""
    first, second = uniform_pair(key, places, count)
    both = stored(lax.complex(2 * first - 1, jnp.where(second < 0.5, -1.0, 1.0).astype(first.dtype)))
    return stored(2**0.5 * lax.erf_inv(both.real)), both.imag


def compensated(total: Array, lost: Array, change: Array) -> tuple[Array, Array]:
    """Kahan's sum. Equal small steps, such as a clock's, would otherwise all be rounded the same way."""
    new = total + (change + lost)
    return new, (change + lost) - (new - total)


class Stepper(Propagator):
    """A propagator whose state is one array, and whose clones all take the same steps."""

    @abc.abstractmethod
    def advance(self, key: Array, steps: Array, x: Array, numbers: Array, on_cpu: bool) -> tuple[Array, Array, Array]:
        """The clones with these numbers after the steps, and what they added to their log weights and to A."""

    def propagate(self, key: Array, clones: Clones, steps: Array, mesh: Mesh | None) -> Moved:
        count, devices = len(clones.log_weights), 1 if mesh is None else mesh.size
        on_cpu = (jax.default_backend() if mesh is None else mesh.devices.flat[0].platform) == "cpu"
        # Each device needs equally many, so the last clone is repeated.
        numbers = jnp.minimum(jnp.arange(count + -count % devices), count - 1)
        if mesh is not None and devices > 1:
            whole, split = PartitionSpec(), PartitionSpec("clones")
            columns = PartitionSpec(*[None] * (clones.state.ndim - 1), "clones")
            specs: dict[str, Any] = {"in_specs": (whole, whole, split), "out_specs": (columns, split, split)}
            part = jax.shard_map(
                lambda key, x, numbers: self.advance(key, steps, x[..., numbers], numbers, on_cpu),
                mesh=mesh,
                check_vma=False,
                **specs,
            )
            found = lax.with_sharding_constraint(part(key, clones.state, numbers), jax.NamedSharding(mesh, whole))
        else:
            found = self.advance(key, steps, clones.state, numbers, on_cpu)
        state, gains, added = (each[..., :count] for each in found)
        shared = jnp.nan_to_num(gains.max())
        moved = Clones(state, clones.log_weights + (gains - shared), clones.observable + added)
        return Moved(moved, jnp.full(count, steps, jnp.int32), shared)


class Integrator(Stepper):
    """Steps whose Gaussian numbers ξ are shifted by a = -√step noise (∇U/2 + s increments).

    A step's log weight is -s ΔA - a·(ξ + a/2), the exact ratio of likelihoods, so G is that of the discrete chain
    whatever the control. With no control there is no shift.
    """

    equation: Equation
    step: Array
    s: Array
    control: Control | None

    def _potential(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype) if self.control is None else jnp.asarray(self.control(x), x.dtype)

    def _move(self, x: Array, normal: Array, signs: Array) -> tuple[Array, Array, Array, Array]:
        """One clone's changes in x, in its log weight and in A, and where to leave it if those are not finite."""
        shift = jnp.zeros_like(x)

        def shifted(middle: Array) -> Array:
            nonlocal shift
            if self.control is not None:
                terms = self.equation.terms(middle)
                push = jax.grad(self._potential)(middle) / 2 + self.s * terms.increments
                shift = stored(jnp.clip(-jnp.sqrt(self.step) * terms.noise * push, -LONGEST_SHIFT, LONGEST_SHIFT))
            return normal + shift

        moved, added, ahead = take_step(self.equation, x, self.step, shifted, signs)
        log_weight = -self.s * added - jnp.sum(shift * (normal + shift / 2))
        return moved, log_weight, added, jnp.where(jnp.isfinite(ahead), ahead, x)

    def advance(self, key: Array, steps: Array, x: Array, numbers: Array, on_cpu: bool) -> tuple[Array, Array, Array]:
        places = numbers.astype(jnp.uint32) * len(x) + jnp.arange(len(x), dtype=jnp.uint32)[:, None]

        def one_step(count: Array, sums: Any) -> Any:
            normal, signs = random_numbers(key, places, count)
            *changes, fallback = stored(jax.vmap(self._move, -1, -1)(sums[0][0], normal, signs))
            (x, lost), *others = (compensated(*pair, change) for pair, change in zip(sums, changes, strict=True))  # pyright: ignore
            # A clone that has failed stays where `System.check` can see why.
            is_sound = jnp.isfinite(changes[1] + changes[0].sum(axis=0))
            x = jnp.where(is_sound, jax.vmap(self.equation.wrapped, -1, -1)(x), fallback)
            return (x, lost), *others

        zeros, potential = jnp.zeros_like(x[0]), jax.vmap(self._potential, -1)
        first = (x, jnp.zeros_like(x)), (zeros, zeros), (zeros, zeros)
        (end, lost), (log_weights, _), (added, _) = repeat(one_step, steps, first, not on_cpu)
        log_weights -= (potential(end) - potential(x)) / 2
        return end, jnp.where(jnp.isfinite(log_weights + lost.sum(axis=0)), log_weights, jnp.nan), added
