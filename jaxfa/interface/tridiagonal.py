"""The top eigenpairs of a symmetric tridiagonal matrix, in O(L) and with derivatives of every order.

Every off-diagonal entry equals `hop`, which is positive. Only the diagonal is differentiated.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax.linalg import tridiagonal_solve
from jax.scipy.linalg import eigh_tridiagonal

# Each round of inverse iteration gains a factor of about rounding / gap.
_ROUNDS = 6


def rounding(diagonal: Array, hop: Array) -> Array:
    """ε ‖H‖, the absolute error that rounding leaves in an eigenvalue."""
    return jnp.finfo(diagonal.dtype).eps * (jnp.abs(diagonal).max() + 2 * hop)


def top_eigenvalues(diagonal: Array, hop: Array) -> tuple[Array, Array]:
    """The largest eigenvalue and the next, by bisection. They carry no derivative."""
    # JAX would differentiate the bisection's brackets, which gives a wrong tangent without complaint.
    diagonal, hop = jax.lax.stop_gradient((diagonal, hop))
    size = diagonal.size
    # Bisection squares the off-diagonal, and takes its tolerances from entries of order one.
    scale = jnp.abs(diagonal).max() + 2 * hop
    values = eigh_tridiagonal(
        diagonal / scale,
        jnp.full(size - 1, hop / scale),
        eigvals_only=True,
        select="i",
        select_range=(size - 2, size - 1),
    )
    return scale * values[1], scale * values[0]


def _solve(diagonal: Array, beside: Array, right_side: Array) -> Array:
    lower, upper = jnp.pad(beside, (1, 0)), jnp.pad(beside, (0, 1))
    return tridiagonal_solve(lower, diagonal, upper, right_side[:, None])[:, 0]


def response(diagonal: Array, hop: Array, value: Array, vector: Array, change: Array) -> Array:
    """dv = (E - H)⁺ diag(change) v, the first-order change of an eigenvector.

    E - H is singular. Holding the largest entry of dv at zero leaves a regular system, whose solution
    differs from dv by a multiple of v, which is then projected out.
    """
    free = jnp.arange(diagonal.size) != jnp.argmax(jnp.abs(vector))
    source = (change - jnp.sum(change * vector**2)) * vector
    pinned = _solve(
        jnp.where(free, value - diagonal, 1),
        jnp.where(free[:-1] & free[1:], -hop, 0),
        jnp.where(free, source, 0),
    )
    return pinned - jnp.sum(pinned * vector) * vector


@jax.custom_jvp
def eigenpair(diagonal: Array, hop: Array, value: Array) -> tuple[Array, Array]:
    """H v = E v, with v of unit length, given E = `value` from `top_eigenvalues`."""
    # The shift clears E by more than its error, so that the solves are never exactly singular.
    margin = 8 * rounding(diagonal, hop)
    shifted, beside = value + margin - diagonal, jnp.full(diagonal.size - 1, -hop)

    def refine(_: int, vector: Array) -> Array:
        vector = _solve(shifted, beside, margin * vector)
        return vector / jnp.linalg.norm(vector)

    # A ramp overlaps both the nodeless top eigenvector and the next one, which changes sign once.
    ramp = jnp.linspace(1, 2, diagonal.size, dtype=diagonal.dtype)
    return value, jax.lax.fori_loop(0, _ROUNDS, refine, ramp)


@eigenpair.defjvp
def _perturb(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    diagonal, hop, _ = primals
    change = tangents[0]
    # The rule calls the function itself, so that it can be differentiated in turn.
    value, vector = eigenpair(*primals)
    return (value, vector), (jnp.sum(change * vector**2), response(diagonal, hop, value, vector, change))
