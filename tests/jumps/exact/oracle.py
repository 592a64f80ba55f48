"""A dense solver that shares no code with `jaxfa.exact`."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg


class Dense(NamedTuple):
    configs: np.ndarray
    generator: np.ndarray
    scgf: float
    mean: float
    variance: float
    gap: float
    p_end: np.ndarray
    p_ave: np.ndarray


def moves(model, config):
    rates = model.rates(config)
    ends = jax.vmap(lambda move: model.apply(config, move))(jnp.arange(rates.size))
    return rates, model.increments(config), ends, model.integrand(config)


compiled_moves = eqx.filter_jit(moves, compiler_options={"xla_backend_optimization_level": 0})


def dense_solution(model, s, start):
    """Diagonalise the generator on the live states, and differentiate G by perturbation theory."""
    found, pending = {}, [start]
    with jax.enable_x64():
        while pending:
            config = pending.pop()
            if (key := tuple(config.ravel()[::-1])) not in found:
                found[key] = rates, _, ends, _ = jax.device_get(compiled_moves(model, config.astype(np.int64)))
                pending += list(ends[rates > 0])
    found = {key: entry for key, entry in found.items() if entry[0].any()}
    index = {key: i for i, key in enumerate(sorted(found))}
    W, first, second = np.zeros((3, len(index), len(index)))
    for key, i in index.items():
        rates, increments, ends, integrand = found[key]
        W[i, i] -= rates.sum() + s * integrand
        first[i, i] -= integrand
        for rate, a, end in zip(rates, increments, ends, strict=True):
            if rate > 0 and tuple(end.ravel()[::-1]) in index:
                for order, matrix in enumerate((W, first, second)):
                    matrix[i, index[tuple(end.ravel()[::-1])]] += rate * np.exp(-s * a) * (-a) ** order

    values, lefts, rights = scipy.linalg.eig(W, left=True)
    *rest, top = np.argsort(values.real)
    G, left, right = values[top].real, lefts[:, top].real, rights[:, top].real
    left = left / left.sum()
    right = right / (left @ right)
    projector = np.outer(right, left)
    resolvent = np.linalg.inv(G * np.eye(len(W)) - W + projector) - projector
    variance = left @ (second + 2 * first @ resolvent @ first) @ right
    configs = np.array([key[::-1] for key in index]).reshape(-1, *start.shape)
    return Dense(configs, W, G, -left @ first @ right, variance, G - values[rest[-1]].real, left, left * right)
