"""A base for the models that users write."""

import dataclasses
import inspect

import equinox as eqx


class Members(eqx.Module):
    """A module whose optional members a subclass may turn into fields, with or without a default."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A new field with no default would take the inherited member of that name for one, and could not be assigned
        # if that is a property. This marker hides the member, and tells `dataclasses` that there is no default.
        for name, annotation in inspect.get_annotations(cls).items():
            is_field = not any(word in str(annotation) for word in ("ClassVar", "AbstractVar"))
            is_new = name not in vars(cls) and name not in getattr(cls, "__dataclass_fields__", ())
            if is_field and is_new and hasattr(cls, name):
                setattr(cls, name, dataclasses.MISSING)
