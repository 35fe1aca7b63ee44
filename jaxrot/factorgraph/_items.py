"""The cost and the derivatives of one item of a factor."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot._compiler.components import select
from jaxrot._compiler.local_x64 import argmax
from jaxrot._compiler.products import block_product, short_sum
from jaxrot._compiler.programs import Program
from jaxrot._compiler.sharding import varying
from jaxrot._formulas.linalg import symmetric_part
from jaxrot._formulas.scaling import sqrt
from jaxrot._solver.machine import Flags, Floats
from jaxrot._solver.manifold import tangent_shape
from jaxrot._solver.robust import Loss
from jaxrot.factorgraph._residual import Residual

T = TypeVar("T")


class Item(NamedTuple):
    variables: list[Floats]
    free: list[Flags]
    args: Any
    information: Floats | None
    priority: Floats | None
    """As in `Loss`."""


def matrix_entries(residual: Residual, items: Item) -> int:
    """A bound on the entries of one item's Jacobian or Hessian, but for its padding to blocks."""
    columns = sum(math.prod(x.shape[1:]) for x in items.variables)
    rows: int = residual.value.shapes.size
    return columns * max(columns, rows)


class Linearised(NamedTuple):
    """The columns are those of the item's variables, each padded to whole blocks."""

    cost: Floats
    gradient: Floats
    diagonal: Floats
    J: Floats
    WJ: Floats | None
    """With the weight W = ρ′Λ. None if that is the identity."""
    bend: Floats | None
    """As in `Term`."""
    is_padding: Flags
    """Whether it is left out, for it is not finite and its information is zero."""


def _inputs(item: Item) -> tuple[list[Floats], Any]:
    """The variables, and the arguments in their dtype."""
    dtype = item.variables[0].dtype
    return item.variables, jax.tree.map(
        lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, item.args
    )


def _information(residual: Residual, item: Item) -> Array | None:
    given = residual.information if item.information is None else item.information
    return None if given is None else symmetric_part(jnp.asarray(given, item.variables[0].dtype))


def _loss(residual: Residual, item: Item) -> Loss:
    return replace(residual.loss, priority=item.priority)


def _weigh(residual: Residual, item: Item, x: Array) -> Array:
    if (information := _information(residual, item)) is None:
        return x
    return block_product(information, x.reshape(len(x), -1)).reshape(x.shape)


def _is_padding(residual: Residual, item: Item, *results: Array) -> Any:
    if (information := _information(residual, item)) is None:
        return jnp.bool_(False)
    return (information == 0).all() & ~jnp.stack([jnp.isfinite(x).all() for x in results]).all()


def _moved(residual: Residual, item: Item, steps: list[Array]) -> Item:
    moves = zip(residual.spaces, item.variables, steps, strict=True)
    return item._replace(
        variables=[space.plus(g, v.reshape(tangent_shape(space, g.shape))) for space, g, v in moves]
    )


def _no_steps(residual: Residual, item: Item) -> list[Array]:
    sizes = (
        math.prod(tangent_shape(space, g.shape))
        for space, g in zip(residual.spaces, item.variables, strict=True)
    )
    return varying([jnp.zeros(size, item.variables[0].dtype) for size in sizes], item)


def _in_blocks(item: Item, block: int, parts: Sequence[Array]) -> Array:
    """The columns (..., size) of each variable side by side. A fixed variable's are zero."""
    padded = (
        jnp.pad(jnp.where(free, x, 0), [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % block)])
        for x, free in zip(parts, item.free, strict=True)
    )
    return jnp.concatenate(list(padded), axis=-1)


def _jacobian(residual: Residual, item: Item, block: int) -> tuple[Array, Array]:
    """The residual, and its Jacobian."""
    if residual.jacobians is not None:
        r = residual.value(*_inputs(item))
        parts = residual.jacobians(r, _inputs(item)[1])
    else:
        steps = _no_steps(residual, item)
        mode = jax.jacrev if residual.value.shapes.size < sum(map(len, steps)) else jax.jacfwd

        def twice(steps: list[Array]) -> tuple[Array, ...]:
            return (residual.value(*_inputs(_moved(residual, item, steps))),) * 2

        parts, r = mode(twice, has_aux=True)(steps)
    return r, _in_blocks(item, block, parts)


def item_error(residual: Residual, item: Item) -> tuple[Array, Array]:
    """rᵀΛr, and the cost."""
    r = residual.value(*_inputs(item))
    square = short_sum(r * _weigh(residual, item, r))
    return square, _loss(residual, item).cost(square)


def item_is_padding(residual: Residual, item: Item) -> Array:
    return jnp.asarray(_is_padding(residual, item, residual.value(*_inputs(item))))


def linearise_item(residual: Residual, item: Item, block: int) -> Linearised:
    r, J = _jacobian(residual, item, block)
    is_padding = _is_padding(residual, item, r, J)
    r, J = jnp.where(is_padding, 0, r), jnp.where(is_padding, 0, J)
    force, WJ, bend = _weigh(residual, item, r), _weigh(residual, item, J), None
    square = short_sum(r * force)
    if residual.loss.name is not None:
        weight, curvature = _loss(residual, item).slopes(square)
        bend = sqrt(jnp.maximum(-curvature, 0)) * force
        WJ = weight * WJ
        if residual.loss.custom is not None:  # Only such a loss bends upwards, which W can hold.
            WJ += jnp.maximum(curvature, 0) * force[:, None] * block_product(force[None], J)
        force = weight * force
    gradient, diagonal = block_product(force[None], J)[0], short_sum(J * WJ)
    cost = _loss(residual, item).cost(square)
    return Linearised(cost, gradient, diagonal, J, None if WJ is J else WJ, bend, is_padding)


def item_gradient(residual: Residual, item: Item, block: int) -> tuple[Floats, Floats]:
    return linearise_item(residual, item, block)[:2]


def item_curvature(residual: Residual, item: Item, block: int) -> Array:
    """Σ fᵢ∇²rᵢ with the force f = ρ′Λr, which is what Gauss and Newton leave out."""
    r = residual.value(*_inputs(item))
    force = _weigh(residual, item, r)
    force *= _loss(residual, item).slopes(short_sum(r * force))[0]

    def work(steps: list[Array]) -> Array:
        return jnp.sum(force * residual.value(*_inputs(_moved(residual, item, steps))))

    def gradient_at(r: Array) -> tuple[Array, Array]:
        J = _in_blocks(item, block, cast(Program, residual.jacobians)(r, _inputs(item)[1]))
        return block_product(force[None], J)[0], J

    if residual.jacobians is None:
        parts = jax.hessian(work)(_no_steps(residual, item))
        S = _in_blocks(item, block, [_in_blocks(item, block, row).T for row in parts])
    else:  # The Jacobians depend on the variables through r alone.
        S = symmetric_part(block_product(*jax.jacfwd(gradient_at, has_aux=True)(r)))
    # A norm has no second derivative at 0, where it exerts no force either.
    left_out = (force == 0).all() | _is_padding(residual, item, r)
    return jnp.where(left_out, 0, S)


def without_padding(
    mapped: Callable[[Residual, Item], T], residual: Residual, items: Item, is_padding: Flags
) -> T:
    """`mapped` of many items, with zeros for the padding, and no NaN from it in any derivative.

    Padding borrows another item's values, because 0·NaN would reach the arrays that all share.
    """
    if residual.information is None and items.information is None:
        return mapped(residual, items)
    own = jnp.arange(len(is_padding))
    source = jnp.where(is_padding, argmax(~is_padding), own)
    inputs = residual, jax.tree.map(lambda x: jnp.asarray(x)[source], items)

    def guarded(x: Any) -> Any:
        is_float = jnp.issubdtype(x.dtype, jnp.inexact)
        return select(jnp.all(is_padding), lax.stop_gradient(x), x) if is_float else x

    results: T = jax.tree.map(
        lambda y: jnp.where(is_padding.reshape(-1, *[1] * (y.ndim - 1)), 0, y),
        mapped(*jax.tree.map(guarded, inputs)),
    )
    return results
