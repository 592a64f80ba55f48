"""The interface that a model gives to the cloning engine and to the exact solver."""

import abc
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import Tracer

from jaxfa.core.integers import real_valued
from jaxfa.core.members import Members
from jaxfa.errors import ModelError

# The methods that turn a configuration, or a window of one, into real numbers.
REAL_VALUED = ("rates", "increments", "integrand", "log_equilibrium", "order_parameter")
REAL_VALUED += ("local_rates", "local_increments", "local_integrand")


class Model(Members):
    """A Markov jump process, and an observable A = Σ_jumps increment + ∫ integrand dt.

    A configuration is an integer array of any fixed shape. The moves are numbered from 0, and there are
    equally many in every configuration: a forbidden move has rate 0. Every method takes one
    configuration and must be traceable by JAX.

    A subclass gives `initial`, `rates` and `apply`. The other members are optional. A frozen configuration is a fault,
    unless the model sets `absorbing = True`: then a frozen clone dies, and G describes the survivors.

    `reverses` may hold the number of each move's reverse. Entropy production needs it where several moves join the same
    two configurations, as when two reservoirs fill one site.
    """

    # With no annotation these are not fields, and a subclass is free to make them so.
    absorbing = False
    reverses = None
    _derivation = ""  # what made this model from its `_source`

    @abc.abstractmethod
    def initial(self, key: Array) -> Array:
        """A configuration to start from. It fixes any conserved quantity, so that must not vary with `key`."""

    @abc.abstractmethod
    def rates(self, config: Array) -> Array:
        """The rate of every move, as a vector."""

    @abc.abstractmethod
    def apply(self, config: Array, move: Array) -> Array:
        """The configuration after move number `move`."""

    def increments(self, config: Array) -> Array:
        """What every move adds to the observable. The default, 1, makes it the activity."""
        return jnp.ones(self.rates(config).shape)

    def integrand(self, config: Array) -> Array:
        """The function f whose time integral is added to the observable."""
        return jnp.zeros(())

    @property
    def max_rate(self) -> float | Array | None:
        """An upper bound on the rate of any one move. With None, a run finds a bound, and raises it when it must."""
        return None

    @property
    def max_integrand(self) -> float | Array | None:
        """An upper bound on |integrand|, or None as for `max_rate`."""
        return None if self._integrates else 0.0

    @property
    def _integrates(self) -> bool:
        """Whether the observable may hold a time integral, which kernels and estimators otherwise leave out."""
        return type(self).integrand is not Model.integrand

    @property
    def _is_traced(self) -> bool:
        """Whether a field has no value yet, as within `Varying.at`. The rates are then checked at each time instead."""
        return any(isinstance(x, Tracer) for x in jax.tree.leaves(self))

    @property
    def _source(self) -> "Model":
        """The model from which this one was derived, or itself."""
        return self

    def log_equilibrium(self, config: Array) -> Array | None:
        """log p_eq up to a constant, or None (the default) to make no claim of detailed balance.

        The claim covers the observable too: a move and its reverse must have equal increments, which
        holds for an activity and not for a current.
        """
        return None

    def confined(self, key: Array, extent: Array) -> Array:
        """A configuration whose activity is confined to a fraction `extent` of the lattice.

        Learning and the check for a wrong phase start clones from here, with `extent` from 0 (the least
        active configuration) to 1 (a typical one). The default knows of no second phase.
        """
        return self.initial(key)

    def order_parameter(self, config: Array) -> Array:
        """A number that changes step by step on the way from one phase to the other. The default is the escape rate.

        Stratified cloning keeps some clones at each of its values. The choice affects the errors, and adds no bias.
        Without `confined`, the second phase is looked for where it is least.
        """
        return self.rates(config).sum()

    def images(self, key: Array, config: Array) -> Array:
        """Configurations that a symmetry makes exactly as likely as `config`, stacked along a new first axis.

        The symmetry must hold for the dynamics and for the observable, and `key` may choose among its operations.
        Measured functions are averaged over these, so a population that stays on one side of a broken symmetry
        still gives the true average. The default claims no symmetry.
        """
        return config[None]

    def _functions(self, config: Array) -> dict[str, Array]:
        """All that may change in time, under the names that a message gives to an entry."""
        increments = jnp.where((rates := self.rates(config)) > 0, self.increments(config), 0)
        return {"rate of move {}": rates, "increment of move {}": increments, "integrand": self.integrand(config)}

    def _faulty_increment(self, config: Any, move: int) -> str:
        """Why this move has an increment that is not finite. Its number and the value are filled in."""
        return "move {} has an increment that is not finite ({:g})"

    def _require_inherited(self, base: type, rule: str, advice: str) -> None:
        for name in ("rates", "increments", "integrand", "apply", rule):
            if getattr(type(self), name) is not getattr(base, name):
                raise ModelError(
                    f"{type(self).__name__}: a {base.__name__} is run from its local rule, so overriding {name} would "
                    f"have no effect; {advice}"
                )

    def _census(self) -> tuple[int, int]:
        """The number of configurations and a low estimate of the jumps from each, or zeros if they are unknown."""
        return 0, 0

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A user's subclass may have changed the rule, so it does not inherit what a built-in model knows of its own.
        for name in ("images", "_census"):
            member, default = getattr(cls, name), getattr(Model, name)
            if member is not default and is_built_in(member) and not is_built_in(cls):
                setattr(cls, name, default)
        if is_built_in(cls):
            return
        owner = next(base for base in cls.__mro__ if "reverses" in vars(base))
        if owner is not Model and is_built_in(owner):
            cls.reverses = None
        for name in REAL_VALUED:
            method = inspect.getattr_static(cls, name, None)
            if inspect.isfunction(method) and not (is_built_in(method) or hasattr(method, "is_guarded")):
                setattr(cls, name, _guarded(method))


def _guarded(method: Callable) -> Callable:
    """A method of the user's, whose products of counts cannot overflow."""

    @functools.wraps(method)
    def guarded(self: Model, config: Any, *more: Any, **options: Any) -> Any:
        if isinstance(config, tuple):  # a `Site`, whose rule is guarded as a whole
            return method(self, config, *more, **options)
        return real_valued(lambda config: method(self, config, *more, **options), config)

    guarded.is_guarded = True  # type: ignore
    return guarded


def is_built_in(code: object) -> bool:
    return getattr(code, "__module__", "").startswith("jaxfa.")
