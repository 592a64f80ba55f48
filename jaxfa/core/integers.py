"""Integer arithmetic that does not overflow, for the functions that users write.

JAX wraps round at 2³¹, so n**4 is wrong from n = 216, with no sign of it. Here each product of integers is also
computed in floating point. That copy takes over wherever a product that is too large is compared, divided or made real.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal, jaxprs_in_params

PRODUCTS = {"mul", "square", "integer_pow", "reduce_prod", "cumprod", "dot_general", "shift_left"}
# Operations that are right but for whole multiples of 2³², each with those of its operands that are no indices.
WRAPPING = dict.fromkeys(PRODUCTS, slice(None))
WRAPPING |= dict.fromkeys(("add", "sub", "neg", "reduce_sum", "cumsum", "concatenate", "stack", "pad"), slice(None))
WRAPPING |= dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "rev", "copy"), slice(None))
WRAPPING |= dict.fromkeys(("gather", "dynamic_slice", "split", "unstack", "tile"), slice(1))
WRAPPING |= {"select_n": slice(1, None), "dynamic_update_slice": slice(2), "scatter": slice(0, 3, 2)}
# Operations that are simply wrong on a number that has wrapped round.
ORDERED = {"div", "max", "min", "abs", "sign", "clamp", "reduce_max", "reduce_min", "lt", "le", "gt", "ge", "eq", "ne"}
CALLS = {"jit", "closed_call", "custom_jvp_call"}


class _Product(NamedTuple):
    """An integer that may have wrapped round, and roughly its true value."""

    wrapped: Array
    real: Array


def _wrapped(value: Any) -> Any:
    return value.wrapped if isinstance(value, _Product) else value


def _rough(value: Any) -> Array:
    return value.real if isinstance(value, _Product) else jnp.asarray(value).astype(float)


def _fits(value: Any) -> Array:
    return jnp.abs(_rough(value)) < jnp.iinfo(jnp.result_type(_wrapped(value))).max / 2


def _true(value: Any) -> Array:
    return jnp.where(_fits(value), _rough(_wrapped(value)), _rough(value))


def _is_signed(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.signedinteger)


def _is_product(equation: Any) -> bool:
    return equation.primitive.name in PRODUCTS and _is_signed(equation.outvars[0])


def equations_in(program: Any) -> Iterator[Any]:
    """Every operation of a trace, and of the functions that it calls."""
    for equation in program.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def _multiplies(program: Any) -> bool:
    return any(map(_is_product, equations_in(program)))


def _bound(equation: Any, operands: list, **changes: Any) -> list:
    found = equation.primitive.bind(*operands, **equation.params | changes)
    return found if equation.primitive.multiple_results else [found]


def _in_reals(equation: Any, operands: list) -> list:
    if equation.primitive.name == "shift_left":
        return [operands[0] * jnp.exp2(operands[1])]
    return _bound(equation, operands, **dict.fromkeys(equation.params.keys() & {"preferred_element_type", "out_dtype"}))


def _paired(values: Any) -> list:
    """Every integer with its real copy, since all branches and all turns of a loop must give the same structure."""
    is_plain = [not isinstance(x, _Product) and jnp.issubdtype(jnp.result_type(x), jnp.signedinteger) for x in values]
    return [_Product(x, _rough(x)) if plain else x for x, plain in zip(values, is_plain, strict=True)]


def _cond(operands: list, branches: Any, **_: Any) -> list:
    choices = [lambda branch=branch: _paired(_evaluated(branch, operands[1:])) for branch in branches]
    return lax.switch(_wrapped(operands[0]), choices)


def _while(operands: list, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int) -> list:
    fixed = cond_nconsts + body_nconsts
    return lax.while_loop(
        lambda carry: _evaluated(cond_jaxpr, operands[:cond_nconsts] + carry)[0],
        lambda carry: _paired(_evaluated(body_jaxpr, operands[cond_nconsts:fixed] + carry)),
        _paired(operands[fixed:]),
    )


def _scan(operands: list, jaxpr: Any, num_consts: int, num_carry: int, length: int, reverse: bool, **_: Any) -> list:
    def turn(carry: list, inputs: list) -> tuple[list, list]:
        found = _paired(_evaluated(jaxpr, operands[:num_consts] + carry + inputs))
        return found[:num_carry], found[num_carry:]

    first, inputs = _paired(operands[num_consts:][:num_carry]), operands[num_consts + num_carry :]
    last, outputs = lax.scan(turn, first, inputs, length, reverse)
    return last + outputs


FLOWS = {"cond": _cond, "while": _while, "scan": _scan}


def _applied(equation: Any, operands: list) -> list:
    name, plain = equation.primitive.name, [_wrapped(x) for x in operands]
    if name in CALLS:
        return _evaluated(equation.params.get("jaxpr") or equation.params["call_jaxpr"], operands)
    has_product = any(isinstance(x, _Product) for x in operands)
    if name in FLOWS and (has_product or any(map(_multiplies, jaxprs_in_params(equation.params)))):
        return FLOWS[name](operands, **equation.params)
    found = _bound(equation, plain)
    if not (has_product or _is_product(equation)):
        return found
    if name == "convert_element_type":
        (value,), whole = operands, found[0]
        if _is_signed(equation.outvars[0]):
            return [_Product(jnp.where(_fits(value), whole, value.real.astype(whole.dtype)), _true(value))]
        return found if jnp.issubdtype(whole.dtype, jnp.unsignedinteger) else _bound(equation, [_true(value)])
    if name in WRAPPING and _is_signed(equation.outvars[0]):
        plain[WRAPPING[name]] = map(_rough, operands[WRAPPING[name]])
        return list(map(_Product, found, _in_reals(equation, plain)))
    if name not in ORDERED:
        return found
    (real,), fit = _in_reals(equation, [*map(_true, operands)]), functools.reduce(jnp.logical_and, map(_fits, operands))
    fit = fit.all(equation.params["axes"]) if "axes" in equation.params else fit
    whole = jnp.where(fit, found[0], real.astype(found[0].dtype))
    return [_Product(whole, jnp.where(fit, found[0], jnp.trunc(real))) if _is_signed(equation.outvars[0]) else whole]


def _evaluated(closed: Any, arguments: list) -> list:
    program = closed.jaxpr
    values = dict(zip([*program.constvars, *program.invars], [*closed.consts, *arguments], strict=True))

    def read(variables: Any) -> list:
        return [x.val if isinstance(x, Literal) else values[x] for x in variables]

    for equation in program.eqns:
        values.update(zip(equation.outvars, _applied(equation, read(equation.invars)), strict=True))
    return read(program.outvars)


def without_overflow(function: Callable, *arguments: Any) -> Any:
    """`function(*arguments)`, in which a product of integers is right if it ends as a real number or in a comparison.

    >>> float(without_overflow(lambda n: n**8 / 1e20, jnp.array(1000)).round())
    10000.0
    """
    closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    if not _multiplies(closed.jaxpr):
        return function(*arguments)
    found = _evaluated(closed, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.asarray(_wrapped(x)) for x in found])


def real_valued(function: Callable[[Array], Any], config: Any) -> Any:
    """A function of a configuration, with any integers that it gives made real before they can overflow."""

    def widened(config: Array) -> Any:
        found = function(config.astype(int) if jnp.issubdtype(config.dtype, jnp.signedinteger) else config)
        return jax.tree.map(lambda x: x.astype(float) if eqx.is_array(x) and x.dtype.kind == "i" else x, found)

    return without_overflow(widened, jnp.asarray(config))
