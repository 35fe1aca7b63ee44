"""What the distributions share: checked parameters, fits by likelihood, and cubic tables."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot import quat
from jaxrot._calling.arrays import ArrayLike, ItemShape, Tree, as_array, batch_shapes, common_dtype
from jaxrot._calling.exports import exportable
from jaxrot._calling.numerical import Declaration, numerical
from jaxrot._calling.padding import Padding
from jaxrot._compiler.derivatives.implicit import implicit
from jaxrot._compiler.fusion.layout import join, vector
from jaxrot._compiler.fusion.products import matmul
from jaxrot._compiler.programs.sharding import varying
from jaxrot._formulas.nans import nan_where
from jaxrot._formulas.scaling import eps
from jaxrot._kernels.weights import items_and_shares

F = TypeVar("F", bound=Callable[..., Any])

Objective = Callable[[Array, Any], Array]
_MOST_STEPS = 100


class Distribution:
    """Subclasses list their parameters in `_items`, with the shape of one item of each."""

    _items: ClassVar[Mapping[str, ItemShape]]

    def __init__(self, **parameters: ArrayLike) -> None:
        arrays = {name: as_array(name, x) for name, x in parameters.items()}
        batch_shapes({name: x for name, (x, _) in arrays.items()}, self._items)
        dtype = common_dtype([x.dtype for x, typed in arrays.values() if typed])
        vars(self).update({name: jnp.asarray(x, dtype) for name, (x, _) in arrays.items()})

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)
        exportable(cls)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self._items], None

    @classmethod
    def _unflatten(cls, _: None, leaves: Iterable[Any]) -> Self:
        """Without the checks: transformations put all sorts of things in the leaves."""
        new = object.__new__(cls)
        vars(new).update(zip(cls._items, leaves, strict=True))
        return new

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._items)
        return f"{type(self).__name__}({parameters})"


def method(name: str, padding: Padding | None = None, /, **items: Declaration) -> Callable[[F], F]:
    """`numerical`, for the function behind a method. Its errors carry the method's name."""

    def decorate(function: F) -> F:
        function.__qualname__ = name
        return numerical(padding, **items)(function)

    return decorate


def least_variance(like: Array) -> float:
    """It is added to that of the samples, so that equal ones have a finite fit."""
    return float(eps(like) ** 1.5)


def samples(R: ArrayLike, weights: ArrayLike | None) -> tuple[Array, Array, Array]:
    """Quaternions (..., count, 4), their shares, and the mean matrix, which has no derivative.

    With no weight at all there is nothing to fit, and the shares are NaN.
    """
    items, w = items_and_shares(R, weights, axis=0)
    mean = lax.stop_gradient(join(items) * w[..., None, None]).sum(axis=-3)
    return quat.from_matrix(join(items)), nan_where(w.sum(-1, keepdims=True) == 0, w), mean


def _newton_step(objective: Objective, x: Array, inputs: Tree) -> tuple[Array, Array, Array]:
    """The value, a step downhill, and the gain that it promises."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(objective)(x, inputs)
        return slope, (value, slope)

    H, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    # With the magnitudes of the curvatures, Newton's step leads away from a saddle.
    curvatures, axes = jnp.linalg.eigh(jnp.nan_to_num(H))
    step = -matmul(axes, matmul(slope, axes) / jnp.maximum(abs(curvatures), eps(x) ** 2))
    return value, step, -jnp.sum(slope * step)


@dataclass(frozen=True)
class _Tangent:
    """The implicit function theorem. Equal objectives give equal rules."""

    objective: Objective

    def __call__(self, x: Array, inputs: Tree, change: Tree) -> Array:
        slope = jax.grad(self.objective)
        force = jax.jvp(lambda inputs: slope(x, inputs), (inputs,), (change,))[1]
        return -matmul(jnp.linalg.inv(jax.jacfwd(slope)(x, inputs)), force)


def minimum(objective: Objective, start: Array, inputs: Tree) -> Array:
    """The few unknowns, scaled to about 1, of least `objective(x, inputs)`, or else NaN.

    It is Newton's method, with steps of at most `reach`, which halves whenever one fails.
    """
    start, constants = lax.stop_gradient((start, inputs))
    small = eps(start)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, value, step, reach, _, count = state
        tried = x + step * (reach / jnp.maximum(abs(step).max(), reach))
        new, next_step, promised = _newton_step(objective, tried, constants)
        better = new <= value + 64 * small * (1 + abs(value))
        reach = jnp.where(
            better, jnp.minimum(2 * reach, 1), jnp.minimum(reach, abs(step).max()) / 2
        )
        x, value, step = (
            jnp.where(better, *two) for two in ((tried, x), (new, value), (next_step, step))
        )
        return x, value, step, reach, better & (promised <= 16 * small), count + 1

    one = jnp.ones((), start.dtype)
    first: tuple[Array, ...] = start, jnp.inf * one, 0 * start, one, jnp.bool_(False), jnp.int32(0)
    x, _, step, _, found, _ = lax.while_loop(
        lambda state: ~state[4] & (state[5] < _MOST_STEPS) & (state[3] > 0),
        advance,
        varying(first, constants),
    )
    # The last step doubles the digits, unless it is long because the likelihood is flat.
    x += jnp.where(abs(step).max() < 0.1, step, 0)
    return implicit(nan_where(~found, x), inputs, _Tangent(objective))


def interpolate(table: Array, place: Array) -> Array:
    """The cubic through the four nearest of the evenly spaced values `table` (..., nodes).

    `place` counts from the second node. It has the rank of the table's batch, and broadcasts it.
    """
    *batch, nodes = table.shape
    flat, first = table.ravel(), jnp.clip(jnp.floor(place), 0, nodes - 4)
    row = jnp.arange(flat.size // nodes, dtype=jnp.int32).reshape(batch)
    index = first.astype(jnp.int32) + nodes * row
    windows = jnp.stack([flat[k : len(flat) - 3 + k] for k in range(4)], axis=-1)
    (a, b, c, d), t = vector(windows.at[index].get(mode="promise_in_bounds")), place - first
    bend = (2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d)
    return b + t * (c - b) + t * (t - 1) / 6 * bend
