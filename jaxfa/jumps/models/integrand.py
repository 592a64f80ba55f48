"""Whether a model's observable holds a time integral, which kernels and estimators otherwise leave out."""

from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.local import LatticeModel
from jaxfa.jumps.models.ring import RingModel


def has_integrand(model: Model) -> bool:
    """Whether the model's observable may hold a time integral."""
    for base in (RingModel, LatticeModel):
        if isinstance(model, base):
            return type(model).local_integrand is not base.local_integrand
    return type(model).integrand is not Model.integrand
