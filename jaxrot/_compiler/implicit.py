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

from jaxrot._calling.context import in_pallas_kernel
from jaxrot._compiler.rules import taylor_by_jvp, teach_vmap

X = TypeVar("X")
Y = TypeVar("Y")
FlatRule = Callable[[list[Array], list[Array], list[Array]], list[Array]]


@dataclass(frozen=True)
class _Rule:
    """A derivative on flat lists. Equal rules compare equal, so that caches recognise them.

    It cannot be a tuple, because JAX keeps weak references to a primitive's callable parameters.
    """

    derivative: Callable[..., Any]
    y_tree: Any
    x_tree: Any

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
        bind = jax.custom_jvp(lambda *operands: list(operands[:count]))
        bind.defjvp(lambda x, dx: (ys := bind(*x), rule(ys, x[count:], dx[count:])))
    result: Y = jax.tree.unflatten(y_tree, bind(*ys, *xs))
    return result


def frozen(tree: X) -> X:
    """`stop_gradient`, in a form that `linear_transpose` can pass on its way to an `implicit`."""
    if in_pallas_kernel():
        return lax.stop_gradient(tree)
    leaf_by_leaf: X = jax.tree.map(lambda x: implicit(x, (), cast(Any, None)), tree)
    return leaf_by_leaf


def partial_jvp(function: Callable[[X], Y], inputs: X, tangents: Any) -> tuple[Y, Y]:
    """`jax.jvp` in those leaves whose tangent is not None."""
    leaves, structure = jax.tree.flatten(inputs)
    each = cast(Any, structure).flatten_up_to(tangents)
    changes = {k: dx for k, dx in enumerate(each) if dx is not None}

    def of_moving(moving: dict[int, Any]) -> Y:
        return function(jax.tree.unflatten(structure, (dict(enumerate(leaves)) | moving).values()))

    both: tuple[Y, Y] = jax.jvp(of_moving, ({k: leaves[k] for k in changes},), (changes,))
    return both


@jax.tree_util.register_static
@dataclass(frozen=True)
class Wanted:
    """Marks a leaf for `partial_vjp`. It holds no array, so a tree of marks is static."""


def partial_vjp(function: Callable[[X], Y], inputs: X, wanted: X, cotangent: Y) -> X:
    """The cotangents of the inputs where `wanted` has a `Wanted`, and None where it has None."""
    leaves, structure = jax.tree.flatten(inputs)
    marks = cast(Any, structure).flatten_up_to(wanted)

    def of_moving(moving: dict[int, Any]) -> Y:
        return function(jax.tree.unflatten(structure, (dict(enumerate(leaves)) | moving).values()))

    moving = {k: leaves[k] for k, mark in enumerate(marks) if mark is not None}
    (found,) = jax.vjp(of_moving, moving)[1](cotangent)
    result: X = jax.tree.unflatten(structure, map(found.get, range(len(leaves))))
    return result


def _solution(*operands: Any, count: int, **_: object) -> list[Any]:
    return list(operands[:count])


def _jvp(
    operands: Sequence[Array],
    tangents: Sequence[Any],
    *,
    count: int,
    rule: FlatRule,
    skip_zeros: bool,
) -> tuple[list[Array], list[Any]]:
    ys = _implicit.bind(*operands, count=count, rule=rule, skip_zeros=skip_zeros)
    if count == len(operands):  # It has no inputs, as in `frozen`.
        return ys, [ad.Zero(jax.typeof(y).to_tangent_aval()) for y in ys]
    changes: list[Any] = [
        None if skip_zeros and type(dx) is ad.Zero else ad.instantiate_zeros(dx)
        for dx in tangents[count:]
    ]
    return ys, rule(ys, list(operands[count:]), changes)


def _transpose(
    cotangents: Sequence[Any], *operands: Any, count: int, rule: FlatRule, **_: object
) -> list[Any]:
    """Whoever transposes it says that it is linear, and so equal to its derivative at zero."""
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
    axes: Sequence[int | None],
    *,
    count: int,
    rule: FlatRule,
    **options: bool,
) -> tuple[list[Array], list[Any]]:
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
teach_vmap(_implicit, _batch)
mlir.register_lowering(_implicit, lambda _, *operands, **params: _solution(*operands, **params))

cast(Any, jet.jet_rules)[_implicit] = _taylor
