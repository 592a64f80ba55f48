"""The driven dynamics, under which the rare behaviour of a result is typical."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfa.compilation import float64_on_cpu
from jaxfa.core.custom import as_potential
from jaxfa.core.identity import identify
from jaxfa.errors import SettingError
from jaxfa.jumps.controls.rates import controlled_rates, weight_rate
from jaxfa.jumps.exact.evaluation import map_configs, widened
from jaxfa.jumps.exact.solution import Solution
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.chain import Chain
from jaxfa.jumps.models.derived import Derived
from jaxfa.result import Result
from jaxfa.systems import system_of


class Driven(NamedTuple):
    model: Model
    mismatch: float  # of its escape rates from the optimal ones, as a share of their mean


class _Controlled(Derived):
    _derivation = "driven"
    control: Any
    s: Array

    def rates(self, config: Array) -> Array:
        return controlled_rates(self.inner, self.control, self.s, config)

    def _escape_and_weight_rates(self, config: Array) -> Array:
        return jnp.stack([self.rates(config).sum(), weight_rate(self.inner, self.control, self.s, config)])


def _mismatch(model: _Controlled, result: Result) -> float:
    """The optimal dynamics leaves a configuration at the rate k + s f + G, which is less than this one's by V - G."""
    if result.population is None:
        return np.nan
    with float64_on_cpu():
        escapes, weights = map_configs(_Controlled._escape_and_weight_rates, widened(model), result.population).T
    return float(np.sqrt(np.mean((weights - result.scgf) ** 2)) / escapes.mean())


def driven(model: Model, result: Result | Solution) -> Driven:
    """`model` with the rates w exp(-s a - ΔU/2) of a result's field and control (Eq. 5), and with its own observable.

    A `Chain` gives a `Chain`. The `mismatch` is the root mean square error of its escape rates among the result's
    last clones, over their mean. It is 0 just for the optimal control, which is that of an exact solution.
    """
    if not isinstance(model, Model):
        raise SettingError("model", f"must be a jump model, not {type(model).__name__}")
    if isinstance(result, Solution):
        saved = identify(system_of(result.model))
    elif isinstance(result, Result):
        saved = result.model_identity._replace(**{"values": None} if "measured shapes" in result.settings else {})
    else:
        raise SettingError("result", f"must be the result at one field, not {type(result).__name__}")
    if difference := saved.difference(identify(system_of(model), (), saved)):
        raise SettingError("result", f"is of another model: {difference}")
    if isinstance(result.control, dict):
        raise SettingError("result", "has a control of your own, so load it with a template")
    if result.control is not None:
        as_potential(result.control).check(model)
    # An exact control is known only within the box to which unbounded counts were cut.
    inner = result._states.model if isinstance(result, Solution) else model
    found = _Controlled(inner, result.control, np.asarray(result.s))  # type: ignore
    mismatch = 0.0 if isinstance(result, Solution) else _mismatch(found, result)
    if isinstance(model, Chain):
        with float64_on_cpu():
            rates = map_configs(_Controlled.rates, widened(found), np.arange(len(model.table))[:, None])
        found = Chain(model._sparse(jax.device_get(rates)), model._sparse(model.gains), model.terms)
    return Driven(found, mismatch)
