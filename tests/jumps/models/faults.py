"""Models with one fault each: a sound model, the members that spoil it, and the cause to be reported."""

import jax.numpy as jnp
from jax.scipy.special import gammaln

from jaxfa.jumps.models.east import East
from jaxfa.jumps.models.exclusion import Exclusion
from tests.jumps.models.examples import Queue


def rates_at_three(value):
    return {"rates": lambda self, config: jnp.where(config[0] == 3, value, Queue.rates(self, config))}


def binomial(self, config):
    n = config[0]
    return n * jnp.log(self.up / self.down) - gammaln(n + 1.0) - gammaln(self.size - n + 1.0)


def flat(self, config):
    return 0.0


QUEUE, EAST = (Queue,), (East, 5)
FAULTS = {
    "Negative": (QUEUE, rates_at_three(-1.0), r"negative rate \(-1\) at configuration \[3\]"),
    "NotANumber": (QUEUE, rates_at_three(jnp.nan), r"rate that is not finite \(nan\)"),
    "Infinite": (QUEUE, rates_at_three(jnp.inf), r"rate that is not finite \(inf\)"),
    "TooFast": (QUEUE, rates_at_three(6.0), "rate 6, above max_rate = 5.5"),
    "Frozen": (QUEUE, rates_at_three(0.0), r"frozen at configuration \[3\]"),
    "NoBound": (QUEUE, {"max_rate": property(lambda self: jnp.inf)}, "max_rate must be finite"),
    "BigIntegrand": (QUEUE, {"integrand": lambda self, c: -1.0 * c[0]}, "above max_integrand = 0"),
    "BadIntegrand": (QUEUE, {"integrand": lambda self, c: 0.0 / c[0]}, "integrand is not finite"),
    "BadOrder": (QUEUE, {"order_parameter": lambda self, c: 0.0 / c[0]}, r"order_parameter is not finite \(nan\)"),
    "BadIncrement": (QUEUE, {"increments": lambda self, c: jnp.ones(2) / c}, "increment that is not finite"),
    "MatrixRates": (QUEUE, {"rates": lambda self, c: jnp.ones((2, 1))}, "rates must give a vector"),
    "ShortIncrements": (QUEUE, {"increments": lambda self, c: jnp.ones(1)}, r"must give shape \(2,\)"),
    "FloatConfig": (QUEUE, {"apply": lambda self, c, move: c + 1.0}, "apply must give integers"),
    "Branching": (QUEUE, {"integrand": lambda self, c: 1.0 if c[0] else 0.0}, "integrand fails when JAX"),
    "Unbalanced": (QUEUE, {"log_equilibrium": flat}, "do not balance"),
    "Current": (
        QUEUE,
        {"log_equilibrium": binomial, "increments": lambda self, c: jnp.array([1.0, -1.0])},
        "increments of move . and its reverse differ",
    ),
    "OneWay": ((Exclusion, 5, 1, 1.0, 0.0), {"log_equilibrium": flat}, "has no reverse move"),
    "WrongDensity": (EAST, {"log_equilibrium": lambda self, c: -0.5 * c.sum()}, "do not balance"),
    "NegativeWindow": (EAST, {"local_rates": lambda self, w: 2.5 - w.sum()}, "negative rate"),
    "WideRule": (EAST, {"local_rates": lambda self, w: 1.0 * w}, r"local_rates must give shape \(1,\)"),
}


def faulty(name):
    (base, *arguments), members, cause = FAULTS[name]
    return type(base)(name, (base,), dict(members))(*arguments), cause
