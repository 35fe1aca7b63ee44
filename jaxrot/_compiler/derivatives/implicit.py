"""Derivatives for values whose own calculation must never be differentiated.

`custom_jvp` would do, but JAX 0.10 drops its rule when it differentiates a `scan`. The next
derivative then goes through the calculation: harmless for a polynomial, but wrong at every
rotation for an SVD. A primitive keeps its rule.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import jet
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jax.tree_util import PyTreeDef

from jaxrot._compiler.context import in_pallas_kernel
from jaxrot._compiler.primitives import (
    Axes,
    Batched,
    Jvp,
    Tangent,
    Transposed,
    register_batching,
    taylor_by_jvp,
)

X = TypeVar("X")
Y = TypeVar("Y")
Formula = Callable[..., Array]
FlatRule = Callable[[list[Array], list[Array], list[Array]], list[Array]]


@dataclass(frozen=True)
class _Rule:
    """A derivative on flat lists. Equal rules compare equal, so that caches recognise them.

    It cannot be a tuple, because JAX keeps weak references to a primitive's callable parameters.
    """

    derivative: Callable[..., Any]
    y_tree: PyTreeDef
    x_tree: PyTreeDef

    def __call__(self, *flat: list[Array]) -> list[Array]:
        trees = map(jax.tree.unflatten, (self.y_tree, self.x_tree, self.x_tree), flat)
        return jax.tree.leaves(self.derivative(*trees))


@dataclass(frozen=True)
class _Mapped:
    """A rule under `vmap`, which still compares equal."""

    rule: FlatRule
    x_axes: tuple[int | None, ...]

    def __call__(self, *flat: list[Array]) -> list[Array]:
        return jax.vmap(self.rule, (0, list(self.x_axes), list(self.x_axes)))(*flat)


def implicit(
    solution: Y, inputs: X, derivative: Callable[[Y, X, X], Y], skip_zeros: bool = False
) -> Y:
    """Return `solution`, with the tangent `derivative(solution, inputs, tangents of the inputs)`.

    Both are pytrees. Find the solution from the inputs after `stop_gradient`. `derivative` is
    traced only if somebody differentiates, and must close over no tracer. With `skip_zeros`, an
    input that does not change has the tangent None.
    """
    (ys, y_tree), (xs, x_tree) = jax.tree.flatten(solution), jax.tree.flatten(inputs)
    count, rule = len(ys), _Rule(derivative, y_tree, x_tree)
    bind: Any = partial(_implicit.bind, count=count, rule=rule, skip_zeros=skip_zeros)
    if in_pallas_kernel():
        bind = _as_custom_jvp(count, rule)
    return jax.tree.unflatten(y_tree, bind(*ys, *xs))


def _as_custom_jvp(count: int, rule: FlatRule) -> Callable[..., list[Array]]:
    """The primitive's stand-in for a Pallas kernel, which could not lower it."""
    solution = jax.custom_jvp(lambda *operands: _solution(*operands, count=count))

    @solution.defjvp
    def _(operands: list[Array], tangents: list[Array]) -> tuple[list[Array], list[Array]]:
        ys = solution(*operands)
        return ys, rule(ys, operands[count:], tangents[count:])

    return solution


def detached(tree: X) -> X:
    """`stop_gradient`, in a form that `linear_transpose` can pass on its way to an `implicit`."""
    if in_pallas_kernel():
        return lax.stop_gradient(tree)
    return jax.tree.map(lambda x: implicit(x, (), cast(Any, None)), tree)


def underivable(x: Array) -> Array:
    """Return x, with NaN for its derivative. It is for a use of x whose own would be wrong."""
    return implicit(lax.stop_gradient(x), x, _nan_tangent)


def _nan_tangent(_: Array, __: Array, change: Array) -> Array:
    return change * jnp.nan


@dataclass(frozen=True)
class _TangentOf:
    """A rule that compares equal for equal functions, so that caches recognise it."""

    twin: Formula

    def __call__(self, _: Array, inputs: Any, tangents: Any) -> Array:
        # A `scan` then keeps the inputs, and not each component. With so many arrays to fill,
        # JAX 0.10 no longer runs a loop over single items as one kernel, and is 100 times as slow.
        return jax.jvp(jax.checkpoint(self.twin, prevent_cse=False), inputs, tangents)[1]


def with_derivative_of(twin: Formula) -> Callable[[Formula], Formula]:
    """Differentiate `twin` in place of the decorated function. The two must be equal.

    The form that XLA runs fastest is often not the one whose transpose it runs fastest.
    """

    def decorate(function: Formula) -> Formula:
        return lambda *inputs: implicit(function(*detached(inputs)), inputs, _TangentOf(twin))

    return decorate


def _solution(*operands: Any, count: int, **_: object) -> list[Any]:
    """The primitive's operands are `count` leaves of the solution, and then those of the inputs."""
    return list(operands[:count])


def _jvp(
    operands: Sequence[Array],
    tangents: Sequence[Tangent],
    *,
    count: int,
    rule: FlatRule,
    skip_zeros: bool,
) -> Jvp:
    ys = _implicit.bind(*operands, count=count, rule=rule, skip_zeros=skip_zeros)
    if count == len(operands):  # It has no inputs, as in `detached`.
        return ys, [ad.Zero(jax.typeof(y).to_tangent_aval()) for y in ys]
    changes: list[Any] = [
        None if skip_zeros and isinstance(dx, ad.Zero) else ad.instantiate_zeros(dx)
        for dx in tangents[count:]
    ]
    return ys, rule(ys, list(operands[count:]), changes)


def _transpose(
    cotangents: Sequence[Tangent], *operands: Any, count: int, rule: FlatRule, **_: object
) -> Transposed:
    """Only a linear function can be transposed, and that equals its own derivative at zero."""
    linear = [k for k, x in enumerate(operands) if ad.is_undefined_primal(x) and k >= count]
    if not linear:
        return [None] * len(operands)
    at = [ad.zeros_like_aval(x.aval) if ad.is_undefined_primal(x) else x for x in operands]

    def derivative(changes: dict[int, Array]) -> list[Array]:
        tangents = [changes.get(k, jnp.zeros_like(at[k])) for k in range(count, len(at))]
        return rule(at[:count], at[count:], tangents)

    pull_back = jax.vjp(derivative, {k: at[k] for k in linear})[1]
    (results,) = pull_back(list(map(ad.instantiate_zeros, cotangents)))
    return [results.get(k) for k in range(len(operands))]


def _batch(
    operands: Sequence[Array],
    axes: Axes,
    *,
    count: int,
    rule: FlatRule,
    **options: bool,
) -> Batched:
    if count == len(operands):
        return _implicit.bind(*operands, count=count, rule=rule, **options), list(axes)
    # A solution that is the same for a whole batch may still have a different tangent in each.
    size = next(x.shape[k] for x, k in zip(operands, axes, strict=True) if k is not None)
    pairs = zip(operands[:count], axes, strict=False)
    ys = [lax.broadcast(y, (size,)) if k is None else jnp.moveaxis(y, k, 0) for y, k in pairs]
    mapped = _Mapped(rule, tuple(axes[count:]))
    return _implicit.bind(*ys, *operands[count:], count=count, rule=mapped, **options), [0] * count


def _taylor(operands: Sequence[Array], series: Any, *, count: int, **params: Any) -> Any:
    if count == len(operands):  # As a constant, it takes `jet` past steps that have no rule.
        return operands, [jet.zero_series] * count
    return taylor_by_jvp(_implicit, operands, series, count=count, **params)


_implicit = Primitive("implicit_derivative")
_implicit.multiple_results = True
_implicit.def_impl(_solution)
_implicit.def_abstract_eval(_solution)
ad.primitive_jvps[_implicit] = _jvp
ad.primitive_transposes[_implicit] = _transpose
register_batching(_implicit, _batch)
mlir.register_lowering(_implicit, lambda _, *operands, **params: _solution(*operands, **params))

cast(Any, jet.jet_rules)[_implicit] = _taylor
