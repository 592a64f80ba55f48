"""A base for the models that are made from another."""

from jax import Array

from jaxfa.jumps.models.base import Model


class Derived(Model):
    """The `inner` model in all that a subclass does not override, but with no claim of detailed balance or symmetry."""

    inner: Model

    def initial(self, key: Array) -> Array:
        return self.inner.initial(key)

    def confined(self, key: Array, extent: Array) -> Array:
        return self.inner.confined(key, extent)

    def rates(self, config: Array) -> Array:
        return self.inner.rates(config)

    def apply(self, config: Array, move: Array) -> Array:
        return self.inner.apply(config, move)

    def increments(self, config: Array) -> Array:
        return self.inner.increments(config)

    def integrand(self, config: Array) -> Array:
        return self.inner.integrand(config)

    def order_parameter(self, config: Array) -> Array:
        return self.inner.order_parameter(config)

    @property
    def absorbing(self) -> bool:  # type: ignore
        return self.inner.absorbing

    @property
    def _integrates(self) -> bool:
        return self.inner._integrates

    @property
    def _source(self) -> Model:
        return self.inner._source
