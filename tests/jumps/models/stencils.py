"""Lattice rules that see more than the nearest neighbours."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfa

# Both ends of the bonds to (1, 0) and to (0, 1), with all of their neighbours.
AROUND_BONDS = ((1, 0), (0, 1), (-1, 0), (0, -1), (2, 0), (1, 1), (1, -1), (0, 2), (-1, 1))
# For each of those bonds: its slot, and the slots of the other neighbours of its near end and of its far end.
BONDS = ((0, [1, 2, 3], [4, 5, 6]), (1, [0, 2, 3], [5, 7, 8]))


class Gas(jaxfa.LatticeModel):
    offsets = AROUND_BONDS

    def initial(self, key):
        return jnp.asarray(np.indices(self.lattice.shape)[0] % 2)

    def moves(self, site):
        moves = []
        for slot, near, far in BONDS:
            other, crowds = site.neighbours[slot], [sum(site.neighbours[k] for k in each) for each in (near, far)]
            rate, increment = self.hop(slot, site.state - other, *crowds)
            moves.append(jaxfa.Move((other != site.state) * rate, other, {slot: site.state}, increment))
        return moves


class KobAndersen(Gas):
    def hop(self, axis, way, near, far):
        return (near <= 2) & (far <= 2), 1

    def log_equilibrium(self, config):
        return 0.0


class DrivenGas(Gas):
    attraction: float = 0.5
    field: float = 1.0

    def hop(self, axis, way, near, far):
        return jax.nn.sigmoid(way * (self.attraction * (far - near) + self.field * (axis == 0))), way * (axis == 0)


class Plaquette(jaxfa.LatticeModel):
    beta: float = 1.0
    offsets = ((1, 0), (0, 1), (-1, 0), (-1, 1), (0, -1), (1, -1))

    def initial(self, key):
        return jax.random.randint(key, self.lattice.shape, 0, 2)

    def moves(self, site):
        defects = ((site.state + site.neighbours[::2] + site.neighbours[1::2]) % 2).sum()
        return [jaxfa.Move(jax.nn.sigmoid(self.beta * (2 * defects - 3)), 1 - site.state)]

    def log_equilibrium(self, config):
        return -self.beta * ((config + jnp.roll(config, -1, 0) + jnp.roll(config, -1, 1)) % 2).sum()
