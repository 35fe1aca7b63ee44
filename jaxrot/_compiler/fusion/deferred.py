"""A formula on vectors as one primitive, which is traced only when a program is lowered.

`vmap`, `scan` and autodiff then each pass over one step, not hundreds. A derivative keeps only the
formula's inputs and works the rest out again, where a loop would otherwise save every component on
the way. And by the time of lowering the size of the batch is known, so the loops can suit it.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad

from jaxrot._compiler.context import has_fixed_layout
from jaxrot._compiler.derivatives.elementwise import broadcast_all
from jaxrot._compiler.fusion.bilinear import ResultShapes
from jaxrot._compiler.fusion.components import Vec
from jaxrot._compiler.fusion.layout import join, vector
from jaxrot._compiler.fusion.loops import in_one_loop, stack, sum_of_pads, unstack, vector_out
from jaxrot._compiler.primitives import (
    Axes,
    Batched,
    Jvp,
    Tangent,
    Transposed,
    register_batching,
    register_jet,
    register_lowering,
)

Formula: TypeAlias = Callable[..., Sequence[Vec]]

_FEWEST_VECTORISED = 16  # Two AVX registers of float32. Fewer items gain nothing from a hint.
_MOST_IN_CACHE = 2**14  # Beyond so many items, one more pass over the results costs what it saves.
_WIDEST_ELEMENT = 7  # The components of a `quat_pose`.


@dataclass(frozen=True)
class _Transformed:
    """`transform(formula, setting, ...)`. It compares by value, so that caches recognise it."""

    transform: Formula
    formula: Callable[..., Any]
    setting: Hashable
    differentiated: Callable[..., Array] | None = None

    def __call__(self, *operands: Vec) -> Sequence[Vec]:
        return self.transform(self.formula, self.setting, *operands)


# Each of the primitive's rules wraps the formula in one of the next transforms, and binds it again.


def _of_leaves(formula: Callable[..., Vec], structure: Any, *leaves: Vec) -> list[Vec]:
    return [Vec(*broadcast_all(*formula(*structure.unflatten(leaves))))]


def _of_some(
    formula: Callable[..., Any], operands: Sequence[Any], places: Sequence[int]
) -> Formula:
    """The formula of the operands at those places, with the others held."""
    held = dict(enumerate(operands))
    return lambda *some: list(formula(*(held | dict(zip(places, some, strict=True))).values()))


def _tangent(formula: Formula, moving: tuple[int, ...], *operands: Vec) -> Any:
    """The operands are the formula's, and then the tangents of those that move."""
    xs, dxs = operands[: -len(moving)], operands[-len(moving) :]
    return jax.jvp(_of_some(formula, xs, moving), tuple(xs[k] for k in moving), dxs)[1]


def _transposed(formula: Formula, shapes: tuple[Any, ...], *operands: Vec) -> Any:
    """The transpose in those inputs whose entry in `shapes` is not None.

    The operands are the formula's other inputs, and then the cotangents of its results.
    """
    given, dtype = iter(operands), operands[-1][0].dtype
    linear = {
        k: Vec(*[jax.ShapeDtypeStruct(shape[:-1], dtype)] * shape[-1])
        for k, shape in enumerate(shapes)
        if shape is not None
    }
    xs = [None if k in linear else next(given) for k in range(len(shapes))]
    return jax.linear_transpose(_of_some(formula, xs, list(linear)), *linear.values())(list(given))


def _mapped(formula: Formula, axes: tuple[int | None, ...], *operands: Vec) -> Sequence[Vec]:
    return jax.vmap(formula, axes)(*operands)


def _evaluate(*operands: Array, formula: Formula, **_: ResultShapes) -> list[Array]:
    return [join(y) for y in formula(*map(vector, operands))]


def _evaluate_on_cpu(*operands: Array, formula: Formula, shapes: ResultShapes) -> list[Array]:
    count = max(math.prod(shape[:-1]) for shape in [*shapes, *(x.shape for x in operands)])
    if count > _MOST_IN_CACHE:
        return _evaluate(*operands, formula=formula)
    # In a `scan`, XLA would fuse the slicing of an input, and then LLVM does not vectorise.
    # It would also move the work on a constant input out, with a kernel for each component.
    results = formula(*(Vec(*unstack(x)) for x in lax.optimization_barrier(operands)))
    if count < _FEWEST_VECTORISED:
        return [stack(y.parts) for y in results]
    if len(results) > 1:
        return [stack(y.parts) for y in in_one_loop(results)]
    return [vector_out(stack(results[0].parts), in_scan=True)]


def _evaluate_on_gpu(*operands: Array, formula: Formula, shapes: ResultShapes) -> list[Array]:
    """A stack cancels against the next split, which keeps a chain of poses in one kernel.

    Nothing splits a wider vector again. As a sum of pads it fuses into whatever reads it.
    """
    if max(shape[-1] for shape in [*shapes, *(x.shape for x in operands)]) <= _WIDEST_ELEMENT:
        return _evaluate(*operands, formula=formula)
    return [sum_of_pads(y.parts) for y in formula(*map(vector, operands))]


def _bind(formula: Formula, operands: Sequence[Array], shapes: ResultShapes) -> list[Array]:
    bind = _deferred.bind if has_fixed_layout(*operands) else _evaluate
    return list(bind(*operands, formula=formula, shapes=shapes))


def deferred(
    formula: Callable[..., Vec],
    size: int,
    *arguments: Any,
    differentiated: Callable[..., Array] | None = None,
) -> Array:
    """`join(formula(*map(vector, arguments)))`, which has `size` components.

    The arguments are pytrees of arrays with one dtype and one rank, as `numerical` makes them.
    The formula must close over no array. `differentiated` is an equal function of the arrays. If
    there is one, a derivative gets it in the formula's place, and then nothing is deferred.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shape = (*jnp.broadcast_shapes(*(x.shape[:-1] for x in leaves)), size)
    return _bind(_Transformed(_of_leaves, formula, structure, differentiated), leaves, (shape,))[0]


def _jvp(
    xs: Sequence[Array], dxs: Sequence[Tangent], *, formula: _Transformed, shapes: ResultShapes
) -> Jvp:
    moving = {k: dx for k, dx in enumerate(dxs) if not isinstance(dx, ad.Zero)}
    if (function := formula.differentiated) is not None:
        of_moving = _of_some(lambda *all_: [function(*all_)], xs, list(moving))
        return jax.jvp(of_moving, [xs[k] for k in moving], list(moving.values()))
    tangent = _Transformed(_tangent, formula, tuple(moving))
    return _bind(formula, xs, shapes), _bind(tangent, [*xs, *moving.values()], shapes)


def _transpose(
    cotangents: Sequence[Tangent], *xs: Any, formula: Formula, **_: ResultShapes
) -> Transposed:
    shapes = tuple(x.aval.shape if ad.is_undefined_primal(x) else None for x in xs)
    held = [x for x in xs if not ad.is_undefined_primal(x)]
    operands = [*held, *map(ad.instantiate_zeros, cotangents)]
    transposed = _Transformed(_transposed, formula, shapes)
    results = iter(_bind(transposed, operands, tuple(filter(None, shapes))))
    return [shape and next(results) for shape in shapes]


def _batch(
    xs: Sequence[Array], axes: Axes, *, formula: _Transformed, shapes: ResultShapes
) -> Batched:
    moved = [x if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(xs, axes, strict=True)]
    size = next(x.shape[k] for x, k in zip(xs, axes, strict=True) if k is not None)
    if formula.transform is _of_leaves:
        # It broadcasts by itself, and so gets to see which of its operands the batch shares.
        moved = [x[None] if k is None else x for x, k in zip(moved, axes, strict=True)]
    else:
        formula = _Transformed(_mapped, formula, tuple(None if k is None else 0 for k in axes))
    return _bind(formula, moved, tuple((size, *shape) for shape in shapes)), [0] * len(shapes)


_deferred = Primitive("deferred")
_deferred.multiple_results = True
_deferred.def_impl(_evaluate)
_deferred.def_abstract_eval(
    lambda x, *_, formula, shapes: [jax.core.ShapedArray(s, x.dtype) for s in shapes]
)
ad.primitive_jvps[_deferred] = _jvp
ad.primitive_transposes[_deferred] = _transpose
register_batching(_deferred, _batch)
register_lowering(_deferred, _evaluate)
register_lowering(_deferred, _evaluate_on_cpu, "cpu")
register_lowering(_deferred, _evaluate_on_gpu, "cuda")
register_jet(_deferred)
