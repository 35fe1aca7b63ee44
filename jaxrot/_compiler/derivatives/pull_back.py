"""A derivative that is written as a pull-back, and still works in forward mode and to any order.

The tangent is a linear primitive whose transpose is the pull-back, which JAX calls a VJP. Reverse
mode calls the pull-back as it is. Under an eager `grad` it gets concrete arrays, so NumPy can do
the work with nothing to compile. Forward mode transposes it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import ad, batching
from jax.tree_util import PyTreeDef

from jaxrot._compiler.context import is_traced
from jaxrot._compiler.derivatives.implicit import implicit
from jaxrot._compiler.derivatives.partials import partial_jvp
from jaxrot._compiler.primitives import (
    Axes,
    Batched,
    Jvp,
    Tangent,
    Transposed,
    register_batching,
    register_lowering,
)
from jaxrot._compiler.programs.float64 import packed

X = TypeVar("X")
Y = TypeVar("Y")
PullBack: TypeAlias = Callable[[X, Y, tuple[int, ...], bool], list[Array]]
"""From the inputs and a cotangent of the result, to the cotangents of these input leaves.

The flag says whether it must be linear in the cotangent, because forward mode will transpose it.
"""


def with_pull_back(result: Y, inputs: X, pull_back: PullBack[X, Y]) -> Y:
    """Return `result`, with this derivative in the `inputs`. `pull_back` gets them `packed`."""
    if not is_traced(inputs):
        return result
    return implicit(result, packed(inputs), cast(Any, _Tangent(pull_back)), skip_zeros=True)


# Equal rules compare equal, so that JAX's caches recognise them.
@dataclass(frozen=True)
class _Tangent:
    pull_back: PullBack[Any, Any]

    def __call__(self, result: Any, inputs: Any, tangents: Any) -> Any:
        (xs, x_tree), (ys, y_tree) = jax.tree.flatten(inputs), jax.tree.flatten(result)
        each = x_tree.flatten_up_to(tangents)  # type: ignore[attr-defined]
        moving = {k: dx for k, dx in enumerate(each) if dx is not None}
        if not moving:
            return jax.tree.map(jnp.zeros_like, result)
        transpose = _Transpose(self.pull_back, x_tree, y_tree, tuple(moving))
        types = tuple(jax.typeof(y).to_tangent_aval() for y in ys)
        dys = _linear.bind(*xs, *moving.values(), transpose=transpose, known=len(xs), types=types)
        return jax.tree.unflatten(y_tree, dys)


@dataclass(frozen=True)
class _Transpose:
    pull_back: PullBack[Any, Any]
    x_tree: PyTreeDef
    y_tree: PyTreeDef
    wanted: tuple[int, ...]

    def __call__(self, xs: Any, cotangents: Any, is_linear: bool) -> list[Array]:
        trees = self.x_tree.unflatten(xs), self.y_tree.unflatten(cotangents)
        return self.pull_back(*trees, self.wanted, is_linear)


@dataclass(frozen=True)
class _Mapped:
    transpose: Callable[..., list[Array]]
    axes: tuple[int | None, ...]

    def __call__(self, xs: Any, cotangents: Any, is_linear: bool) -> list[Array]:
        each = partial(self.transpose, is_linear=is_linear)
        return jax.vmap(each, (self.axes, 0))(tuple(xs), cotangents)


def _evaluate(
    *operands: Array, transpose: Callable[..., list[Array]], known: int, types: Any
) -> list[Array]:
    forward = jax.linear_transpose(
        lambda cotangents: transpose(operands[:known], cotangents, is_linear=True), types
    )
    return list(forward(list(operands[known:]))[0])


def _jvp(operands: Sequence[Array], tangents: Sequence[Tangent], **params: Any) -> Jvp:
    changes = [None if isinstance(dx, ad.Zero) else dx for dx in tangents]
    return partial_jvp(lambda xs: _evaluate(*xs, **params), list(operands), changes)


def _transpose(
    cotangents: Sequence[Tangent],
    *operands: Any,
    transpose: Callable[..., list[Array]],
    known: int,
    **_: Any,
) -> Transposed:
    def instantiated(ct: Any) -> Any:
        if not isinstance(ct, ad.Zero):
            return ct
        like: Any = ct.aval  # JAX's own zeros would compile for each shape.
        return (
            np.zeros(like.shape, like.dtype)
            if like.sharding.mesh.empty
            else ad.instantiate_zeros(ct)
        )

    given = list(map(instantiated, cotangents))
    results = [None] * known + transpose(operands[:known], given, is_linear=False)
    return [
        y if ad.is_undefined_primal(x) else None for x, y in zip(operands, results, strict=True)
    ]


def _batch(
    operands: Sequence[Array],
    axes: Axes,
    *,
    transpose: Callable[..., list[Array]],
    known: int,
    types: Any,
) -> Batched:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[k] for x, k in pairs if k is not None)
    results = _linear.bind(
        *operands[:known],
        *(batching.bdim_at_front(dx, k, size) for dx, k in pairs[known:]),
        transpose=_Mapped(transpose, tuple(axes[:known])),
        known=known,
        types=tuple(unmapped_aval(size, 0, x) for x in types),
    )
    return results, [0] * len(results)


_linear = Primitive("linear_by_transpose")
_linear.multiple_results = True
_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *_, types, **__: list(types))
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
register_batching(_linear, _batch)
register_lowering(_linear, _evaluate)
