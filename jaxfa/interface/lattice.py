"""The discrete interface model at a given λ = sL (S12 to S21)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import ArrayLike as HostArrayLike

from jaxfa.compilation import float64_on_cpu
from jaxfa.errors import RunError, SettingError
from jaxfa.interface.tridiagonal import eigenpair, response, rounding, top_eigenvalues
from jaxfa.interface.walk import Walk


class State(NamedTuple):
    """The biased steady state. Every field starts with the axes of λ."""

    scgf: Array | np.ndarray
    """Ψ, the top eigenvalue of the tilted generator (S15)."""
    mean_width: Array | np.ndarray
    """X = <x> / L = -Ψ'(λ) / k̄ (S17)."""
    susceptibility: Array | np.ndarray
    """χ = -X'(λ) = Ψ''(λ) / k̄ (S18)."""
    gap: Array | np.ndarray
    """Ψ less the next eigenvalue: the inverse of the relaxation time."""
    distribution: Array | np.ndarray
    """The share of time spent at x = 1, ..., L, along the last axis."""
    resolved: Array | np.ndarray
    """False where rounding hides the gap. Every field but `scgf` is then NaN, as is every derivative."""


@jax.custom_jvp
def _with_slope(value: Array, factor: Array) -> Array:
    """`value`, with its derivatives multiplied by `factor`."""
    return value


@_with_slope.defjvp
def _scale_slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _with_slope(*primals), primals[1] * tangents[0]


@jax.jit
def steady_state(lam: Array, escape_rate: Array, activity: Array, hop: Array) -> State:
    """`state` for the arrays of a `Walk`, so that one compilation serves every c."""
    diagonal = -escape_rate - lam * activity
    first, second = top_eigenvalues(diagonal, hop)
    scgf, vector = eigenpair(diagonal, hop, first)
    gap = scgf - eigenpair(diagonal, hop, second)[0]
    # The eigenvector's relative error is rounding / gap: at most 6e-6 in float64 and 5e-3 in float32.
    resolved = rounding(diagonal, hop) < jnp.finfo(diagonal.dtype).eps ** (1 / 3) * gap
    trust = jnp.where(resolved, 1, jnp.nan).astype(diagonal.dtype)
    width = jnp.arange(1, diagonal.size + 1, dtype=diagonal.dtype) / diagonal.size
    mean_width = jnp.sum(width * vector**2)
    susceptibility = 2 * jnp.sum(width * vector * response(diagonal, hop, scgf, vector, activity))
    return State(
        scgf=_with_slope(scgf, trust),
        mean_width=trust * mean_width,
        susceptibility=trust * susceptibility,
        gap=trust * gap,
        distribution=trust * vector**2,
        resolved=resolved,
    )


def state(lam: ArrayLike, *, L: int, c: float = 0.3) -> State:
    """The top eigenpair of S21 at one λ, as a pure function for `jit`, `vmap` and `grad`.

    It works in JAX's current precision and cannot raise on a traced λ, so look at `State.resolved`.
    `L` and `c` are Python numbers.
    """
    walk = Walk(L, c)
    if jnp.ndim(lam) != 0:
        raise SettingError("lam", "must be one number; use jax.vmap or jaxfa.interface.solve for several")
    return steady_state(*(jnp.asarray(a, float) for a in (lam, walk.escape_rate, walk.activity, walk.hop)))


def scgf(lam: ArrayLike, *, L: int, c: float = 0.3) -> Array:
    """Ψ(λ) = lim (1/τ) log <exp(-(λ / L) k̄ ∫ x dt)> (S15), differentiable to any order.

    >>> round(float(jax.grad(scgf)(0.0, L=2, c=0.5)), 4)  # -k̄ <x> / L, with k̄ = 1/2 and <x> = 5/3
    -0.4167
    """
    return jnp.asarray(state(lam, L=L, c=c).scgf)


def solve(lam: HostArrayLike, *, L: int, c: float = 0.3) -> State:
    """Ψ, X, χ, the gap and the distribution of x, at one λ or an array of them, as NumPy float64.

    Raises `RunError` where the gap is too small for float64.

    >>> solve(0.0, L=3, c=0.5).distribution * 7
    array([1., 2., 4.])
    """
    walk = Walk(L, c)
    try:
        fields = np.asarray(lam).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise SettingError("lam", f"must be a number or an array of numbers, not {lam!r}") from None
    if fields.size == 0 or not np.isfinite(fields).all():
        raise SettingError("lam", "must hold at least one value, and only finite ones")
    with float64_on_cpu():
        # One call per λ: a batched call would be compiled again for every length of `lam`.
        matrix = [jnp.asarray(a, float) for a in (walk.escape_rate, walk.activity, walk.hop)]
        states = jax.device_get([steady_state(field, *matrix) for field in fields.flat])
    result = State(*(np.reshape(part, fields.shape + part[0].shape) for part in zip(*states, strict=True)))
    if not result.resolved.all():
        raise RunError(
            f"at L = {walk.L}, c = {walk.c:g} and λ = {fields[~result.resolved][0]:.12g} the gap is too "
            "small for float64; use a smaller L, or a λ further from the peak"
        )
    return result
