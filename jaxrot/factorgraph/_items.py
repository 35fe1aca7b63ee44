"""The cost and the derivatives of a factor's items."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._backend import DEVICE, Backend, Flags, Floats, over_items
from jaxrot._calling.arrays import Tree
from jaxrot._compiler.context import values_of
from jaxrot._compiler.derivatives.partials import Wanted, partial_vjp
from jaxrot._compiler.fusion.products import block_product, short_sum
from jaxrot._compiler.programs.reuse import run_compiled
from jaxrot._compiler.programs.sharding import varying, varying_axes
from jaxrot._kernels.linalg import symmetric_part
from jaxrot._least_squares.algebra import expanded_plus
from jaxrot._least_squares.losses import Loss
from jaxrot._least_squares.manifold import Space, tangent_shape
from jaxrot._least_squares.residuals import in_dtype, jacobian, with_value
from jaxrot.factorgraph._factors import Between
from jaxrot.factorgraph._residual import Residual

T = TypeVar("T")


class Item(NamedTuple):
    variables: list[Floats]
    free: list[Flags]
    args: Tree
    information: Floats | None
    priority: Floats | None
    """As in `Loss`."""
    r: Floats | None = None
    """The value of its residual, if that is known."""
    first: list[Floats] | None = None
    """Where to take the Jacobian, if not at the variables. See `_window`."""


_Inputs: TypeAlias = tuple[Residual, Item]


def matrix_entries(residual: Residual, items: Item) -> int:
    """The entries of one item's Jacobian, or an eighth of its Hessian's if that is more."""
    pairs = zip(residual.spaces, items.variables, strict=True)
    columns = sum(math.prod(tangent_shape(space, x.shape[1:])) for space, x in pairs)
    rows: int = residual.value.size
    return columns * max(rows, columns // 8)


class Linearised(NamedTuple):
    """The columns are the tangents of the item's variables, side by side."""

    cost: Floats
    capped_cost: Floats | None
    """None if it is the cost."""
    r: Floats
    force: Floats
    """ρ′Λr."""
    gradient: Floats
    diagonal: Floats
    J: Floats
    WJ: Floats | None
    """With the weight W = ρ′Λ. None if that is the identity."""
    loss_curvature: Floats | None
    """The true Hessian has this times the gradient's outer product: 2ρ″/ρ′²."""
    is_padding: Flags
    """Whether it is left out, for it is not finite and its information is zero."""


def _inputs(item: Item) -> tuple[list[Floats], Any]:
    """The variables, and the arguments in their dtype."""
    return item.variables, in_dtype(item.args, item.variables[0].dtype)


def _information(residual: Residual, item: Item) -> Array | None:
    given = item.information
    return None if given is None else symmetric_part(jnp.asarray(given, item.variables[0].dtype))


def _loss(residual: Residual, item: Item) -> Loss:
    return replace(residual.loss, priority=item.priority)


def _weigh(residual: Residual, item: Item, x: Array) -> Array:
    if (information := _information(residual, item)) is None:
        return x
    return block_product(information, x.reshape(len(x), -1)).reshape(x.shape)


def _is_padding(residual: Residual, item: Item, *results: Array) -> Flags:
    if (information := _information(residual, item)) is None:
        return jnp.bool_(False)
    return (information == 0).all() & ~jnp.stack([jnp.isfinite(x).all() for x in results]).all()


def plus(pair: tuple[Array, Array], space: Space) -> Array:
    return space.plus(*pair)


def _moved(residual: Residual, item: Item, steps: list[Array], order: int) -> Item:
    """After a step in each variable, to that order in the steps."""
    moved: list[Floats] = [
        expanded_plus(space, jnp.asarray(g), v.reshape(tangent_shape(space, g.shape)), order)
        for space, g, v in zip(residual.spaces, item.variables, steps, strict=True)
    ]
    return item._replace(variables=moved)


def _no_steps(residual: Residual, item: Item) -> list[Array]:
    sizes = (
        math.prod(tangent_shape(space, g.shape))
        for space, g in zip(residual.spaces, item.variables, strict=True)
    )
    return varying([jnp.zeros(size, item.variables[0].dtype) for size in sizes], item)


def _side_by_side(item: Item, parts: Sequence[Array]) -> Array:
    """The columns (..., size) of each variable. A fixed variable's are zero."""
    masked = [jnp.where(free, x, 0) for x, free in zip(parts, item.free, strict=True)]
    return jnp.concatenate(masked, axis=-1)


def _jacobian(residual: Residual, item: Item) -> tuple[Array, Array]:
    """The residual, and its Jacobian."""
    if item.first is not None:
        J = _jacobian(residual, item._replace(variables=item.first, first=None))[1]
        return residual.value(*_inputs(item)), J
    if residual.has_closed_form:
        r = residual.value(*_inputs(item))
        parts = residual.jacobians(r, *_inputs(item))
    else:
        steps = _no_steps(residual, item)
        parts, r = jacobian(
            lambda steps: residual.value(*_inputs(_moved(residual, item, steps, order=1))),
            steps,
            forward=residual.value.size >= sum(map(len, steps)),
        )
    return r, _side_by_side(item, parts)


class Error(NamedTuple):
    square: Floats
    """rᵀΛr."""
    cost: Floats
    is_padding: Flags


def item_error(residual: Residual, item: Item) -> Error:
    r = residual.value(*_inputs(item))
    square = short_sum(r * _weigh(residual, item, r))
    return Error(square, _loss(residual, item).cost(square), _is_padding(residual, item, r))


def linearise_item(residual: Residual, item: Item) -> Linearised:
    r, J = _jacobian(residual, item)
    is_padding = _is_padding(residual, item, r, J)
    r, J = jnp.where(is_padding, 0, with_value(r, item.r)), jnp.where(is_padding, 0, J)
    force, WJ, loss = _weigh(residual, item, r), _weigh(residual, item, J), _loss(residual, item)
    square, curvature = short_sum(r * force), None
    if loss.name is not None:
        weight, second = loss.slopes(square)
        force, WJ = weight * force, weight * WJ
        curvature = second / jnp.where(weight == 0, 1, weight) ** 2
    return Linearised(
        loss.cost(square),
        None if loss.name is None else loss.capped_cost(square),
        r,
        force,
        block_product(force[None], J)[0],
        short_sum(J * WJ),
        J,
        None if WJ is J else WJ,
        curvature,
        is_padding,
    )


def item_curvature(residual: Residual, item: Item) -> Array:
    """Σ fᵢ∇²rᵢ with the force f = ρ′Λr, which is what Gauss and Newton leave out."""
    r = jnp.asarray(item.r)
    force = _weigh(residual, item, r)
    force *= _loss(residual, item).slopes(short_sum(r * force))[0]

    def work(steps: list[Array]) -> Array:
        return jnp.sum(force * residual.value(*_inputs(_moved(residual, item, steps, order=2))))

    def gradient(r: Array, item: Item) -> tuple[Array, Array]:
        J = _side_by_side(item, residual.jacobians(r, *_inputs(item)))
        return block_product(force[None], J)[0], J

    def gradient_after(steps: list[Array]) -> Array:
        change = block_product(gradient(r, item)[1], jnp.concatenate(steps)[:, None])[:, 0]
        return gradient(r + change, _moved(residual, item, steps, order=1))[0]

    if not residual.has_closed_form:
        parts = jacobian(jax.grad(work), _no_steps(residual, item))[0]
        S = _side_by_side(item, [_side_by_side(item, row).T for row in parts])
    elif isinstance(residual.builtin, Between):  # Its Jacobians depend on r alone.
        S = symmetric_part(block_product(*jax.jacfwd(gradient, has_aux=True)(r, item)))
    else:
        parts = jax.jacfwd(gradient_after)(_no_steps(residual, item))
        S = symmetric_part(_side_by_side(item, parts))
    # Padding, and a norm at 0, have no second derivative. They exert no force either.
    return jnp.where((force == 0).all(), 0, S)


def without_padding(
    backend: Backend,
    mapped: Callable[[Residual, Item], T],
    residual: Residual,
    items: Item,
    is_padding: Flags,
) -> T:
    """`mapped` of many items, with zeros for the padding, and no NaN from it in any derivative.

    Padding borrows another item's values, because 0·NaN would reach the arrays that all share.
    """
    if isinstance(is_padding, np.ndarray) and not is_padding.any():
        return mapped(residual, items)
    xp, own = backend.xp, np.arange(len(is_padding), dtype=np.int32)
    source = xp.where(is_padding, xp.where(is_padding, 0, own).max(), own)
    inputs = residual, jax.tree.map(lambda x: xp.take(x, source, axis=0, mode="clip"), items)

    def guarded(x: Floats) -> Floats:
        # One that the devices of a `shard_map` share has to keep that type.
        is_own = jnp.issubdtype(x.dtype, jnp.inexact) and varying_axes(is_padding) <= varying_axes(
            x
        )
        return backend.select(xp.all(is_padding), values_of(x), x) if is_own else x

    return jax.tree.map(
        lambda y: xp.where(is_padding.reshape(-1, *[1] * (y.ndim - 1)), xp.zeros_like(y), y),
        mapped(*jax.tree.map(guarded, inputs)),
    )


def items_pulled_back(
    backend: Backend,
    residual: Residual,
    inputs: tuple[Item, Flags, Floats],
    of_cost: Floats,
    wanted: _Inputs,
) -> _Inputs:
    """The gradient of the weighted costs and gradients. `inputs` end in the items' adjoints."""
    if not jax.tree.leaves(wanted, is_leaf=lambda x: isinstance(x, Wanted)):
        return wanted
    count, entries, results = len(inputs[1]), matrix_entries(residual, inputs[0]), []
    for chunk, rows in backend.chunks((inputs, np.arange(count)), entries):
        is_new = np.diff(rows, prepend=-1) > 0  # The copies that fill up a chunk must not count.
        results.append(run_compiled(_of_chunk, residual, *chunk, of_cost, is_new, wanted))
    shared, own = zip(*results, strict=True)
    total = jax.tree.map(lambda *x: backend.xp.stack(x).sum(axis=0), *shared)
    return total, backend.joined(list(own), count)


def _of_chunk(
    residual: Residual,
    items: Item,
    is_padding: Flags,
    adjoint: Floats,
    of_cost: Floats,
    is_new: Flags,
    wanted: _Inputs,
) -> _Inputs:
    def mapped(residual: Residual, items: Item) -> tuple[Floats, Floats]:
        found = over_items(DEVICE, linearise_item, (residual,), items)
        return found.cost, found.gradient

    weights = of_cost * is_new, adjoint * is_new[:, None]
    return partial_vjp(
        lambda x: without_padding(DEVICE, mapped, *x, is_padding),
        (residual, items),
        wanted,
        weights,
    )
