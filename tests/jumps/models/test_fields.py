"""Optional members that a user declares as fields with no default."""

import math
from typing import ClassVar

import jax.numpy as jnp
import pytest

import jaxfa
from jaxfa.jumps.models.validation import check_shapes


class Switch(jaxfa.Model):
    def initial(self, key):
        return jnp.zeros(1, int)

    def rates(self, config):
        return jnp.ones(1)

    def apply(self, config, move):
        return 1 - config

    def integrand(self, config):
        return 1.0 * config[0]


class Spins(jaxfa.LatticeModel):
    def initial(self, key):
        return jnp.zeros(self.lattice.shape, int)

    def moves(self, site):
        return [jaxfa.Move(1.0, 1 - site.state)]


class Ring(jaxfa.RingModel):
    L: int

    def initial(self, key):
        return jnp.zeros(self.L, int)

    def local_rates(self, window):
        return jnp.ones(())


ANY = {"max_rate": 2.0, "max_integrand": 1.0, "absorbing": True}


@pytest.mark.parametrize(
    ("base", "given", "members"),
    [
        (Switch, {}, ANY),
        (Spins, {"lattice": jaxfa.Lattice(3)}, ANY | {"states": 3, "ordered": False}),
        (Ring, {"L": 5}, ANY | {"reach": 2, "flips": ((1,),)}),
    ],
)
def test_every_optional_member_can_be_a_required_field(base, given, members):
    members = members | {"last": 0.5}
    kind = type(base)("Own", (base,), {"__annotations__": {name: type(value) for name, value in members.items()}})
    model = kind(**given, **members)
    assert {name: getattr(model, name) for name in members} == members
    check_shapes(model)
    for name in members:
        with pytest.raises(TypeError, match=f"missing 1 required .*{name}"):
            kind(**given, **{key: value for key, value in members.items() if key != name})


def test_a_bound_that_is_a_field_gives_the_right_value():
    class Bounded(Switch):
        max_rate: float
        max_integrand: float

    assert jaxfa.exact.solve(Bounded(1.0, 1.0), 1.0).scgf == pytest.approx(math.sqrt(1 / 4 + math.exp(-2)) - 3 / 2)


def test_an_annotation_that_makes_no_new_field_keeps_the_inherited_value():
    class Annotated(jaxfa.East):
        c: float
        absorbing: ClassVar[bool]

    assert (Annotated(4).c, Annotated(4).absorbing) == (0.3, False)
