"""Sums of products of components, as one primitive.

A product of matrices is then one step to trace, differentiate and transpose, not dozens. And where
an operand is shared by a batch, through broadcasting or `vmap`, the primitive sees it: the sums
that make up its gradient become one pass over the batch.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache, partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad

from jaxrot._compiler.context import has_fixed_layout
from jaxrot._compiler.fusion.loops import reduce_together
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

Products: TypeAlias = tuple[tuple[tuple[float, int, int], ...], ...]
"""For each result its terms (c, i, j), which stand for c·operand[i]·operand[j]."""
ResultShapes: TypeAlias = tuple[tuple[int, ...], ...]


def _sum_of_products(operands: Sequence[Any], terms: Iterable[tuple[float, int, int]]) -> Any:
    result = None
    for c, i, j in terms:
        product = operands[i] * operands[j]
        if result is not None and c == -1:
            result = result - product
        else:
            product = product if c == 1 else c * product
            result = product if result is None else result + product
    return result


def _evaluate(*operands: Array, terms: Products, shapes: ResultShapes) -> list[Array]:
    """Each result is summed or broadcast to its shape."""
    results = [_sum_of_products(operands, each) for each in terms]
    sums = defaultdict(list)
    for k, (x, shape) in enumerate(zip(results, shapes, strict=True)):
        if axes := tuple(a for a, n in enumerate(shape) if n == 1 != x.shape[a]):
            sums[x.shape, axes].append(k)
    for (_, axes), which in sums.items():
        for k, x in zip(which, reduce_together([results[k] for k in which], axes), strict=True):
            results[k] = x
    return [
        x if x.shape == shape else jnp.broadcast_to(x, shape)
        for x, shape in zip(results, shapes, strict=True)
    ]


def _bind(
    operands: Sequence[Any], terms: Sequence[Sequence[Any]], shapes: Sequence[Any]
) -> list[Any]:
    """Call the primitive on just the operands that are used. A result with no terms is None."""
    used = {k: None for each in terms for _, *pair in each for k in pair}
    place = {k: new for new, k in enumerate(used)}
    kept = tuple(tuple((c, place[i], place[j]) for c, i, j in each) for each in terms if each)
    if not kept:
        return [None] * len(terms)
    arrays = [operands[k] for k in used]
    sizes = tuple(shape for shape, each in zip(shapes, terms, strict=True) if each)
    bind = _bilinear.bind if has_fixed_layout(*arrays) else _evaluate
    results = iter(bind(*arrays, terms=kept, shapes=sizes))
    return [next(results) if each else None for each in terms]


def bilinear(operands: Sequence[Any], terms: Products, summed: int | None = None) -> list[Any]:
    """The results, summed along the axis `summed` if there is one, which stays with length 1.

    Operands may be Python floats. A literal zero drops out, for XLA has to keep x·0.
    """
    if zeros := {k for k, x in enumerate(operands) if isinstance(x, float) and x == 0}:
        terms = tuple(tuple(x for x in each if zeros.isdisjoint(x[1:])) for each in terms)
    arrays = [x for k, x in enumerate(operands) if k not in zeros]
    if not all(terms) or any(isinstance(x, float) for x in arrays):
        results = (_sum_of_products(operands, each) for each in terms)
        return [0.0 if x is None else x for x in results]
    # The primitive neither promotes dtypes nor aligns ranks, so mixed operands go without it.
    kinds = {(x.ndim, x.dtype, x.weak_type) for x in map(jax.typeof, arrays)}
    # In a sum of terms that broadcast differently, the transpose would miscount the smaller ones.
    is_uneven = summed is not None and any(len(each) > 1 for each in terms)
    is_mixed = len(kinds) != 1 or any(is_weak for _, _, is_weak in kinds)
    if is_uneven or is_mixed or not has_fixed_layout(*arrays):
        results = (_sum_of_products(operands, each) for each in terms)
        return [
            x if summed is None else reduce_together([x], [summed % x.ndim])[0] for x in results
        ]
    shapes = [
        _broadcast_shape(frozenset(operands[k].shape for _, *pair in each for k in pair), summed)
        for each in terms
    ]
    return _bind(operands, terms, shapes)


@lru_cache(1024)
def _broadcast_shape(shapes: frozenset[tuple[int, ...]], summed: int | None) -> tuple[int, ...]:
    shape = list(np.broadcast_shapes(*shapes))
    if summed is not None:
        shape[summed] = 1
    return tuple(shape)


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Tangent], *, terms: Products, shapes: ResultShapes
) -> Jvp:
    n, moves = len(operands), [not isinstance(dx, ad.Zero) for dx in tangents]
    # The product rule gives a bilinear form again, in the operands followed by their tangents.
    by_rule = [
        [(c, n + a, b) for c, i, j in each for a, b in ((i, j), (j, i)) if moves[a]]
        for each in terms
    ]
    results, slopes = _bind(operands, terms, shapes), _bind([*operands, *tangents], by_rule, shapes)
    zeros = (ad.Zero(jax.typeof(y).to_tangent_aval()) for y in results)
    return results, [zero if dy is None else dy for dy, zero in zip(slopes, zeros, strict=True)]


def _transpose(
    cotangents: Sequence[Tangent], *operands: Any, terms: Products, shapes: ResultShapes
) -> Transposed:
    """A term c·x·y of result k adds c·(cotangent k)·y to the cotangent of x: bilinear again."""
    n, pulled = len(operands), defaultdict(list)
    for k, each in enumerate(terms):
        if type(cotangents[k]) is ad.Zero:
            continue
        for c, i, j in each:
            linear, other = (i, j) if ad.is_undefined_primal(operands[i]) else (j, i)
            if ad.is_undefined_primal(operands[linear]):
                pulled[linear].append((c, n + k, other))
    sizes = [operands[k].aval.shape for k in pulled]
    # Terms that broadcast differently are summed apart, or some would count more than once.
    results: dict[int, Any] = {}
    known: list[Any] = [*operands, *cotangents]
    groups: dict[tuple[int, Any], list[Any]] = defaultdict(list)
    for k, size in zip(pulled, sizes, strict=True):
        for c, i, j in pulled[k]:
            groups[k, np.broadcast_shapes(size, known[i].shape, known[j].shape)].append((c, i, j))
    parts = _bind(known, list(groups.values()), [operands[k].aval.shape for k, _ in groups])
    for (k, _), part in zip(groups, parts, strict=True):
        results[k] = results[k] + part if k in results else part
    return [results.get(k) for k in range(n)]


def _batch(
    operands: Sequence[Array], axes: Axes, *, terms: Products, shapes: ResultShapes
) -> Batched:
    if not has_fixed_layout(*operands):
        evaluate = jax.vmap(partial(_evaluate, terms=terms, shapes=shapes), tuple(axes))
        return evaluate(*operands), [0] * len(terms)
    pairs = list(zip(operands, axes, strict=True))
    # A shared operand gets an axis of length 1, which the transpose then sums over.
    moved = [x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in pairs]
    size = next(x.shape[k] for x, k in pairs if k is not None)
    mapped = [any(axes[k] is not None for _, *pair in each for k in pair) for each in terms]
    sizes = [(size if m else 1, *shape) for m, shape in zip(mapped, shapes, strict=True)]
    results = [y if m else y[0] for y, m in zip(_bind(moved, terms, sizes), mapped, strict=True)]
    return results, [0 if m else None for m in mapped]


_bilinear = Primitive("bilinear")
_bilinear.multiple_results = True
_bilinear.def_impl(_evaluate)
_bilinear.def_abstract_eval(
    lambda x, *_, terms, shapes: [jax.core.ShapedArray(s, x.dtype) for s in shapes]
)
ad.primitive_jvps[_bilinear] = _jvp
ad.primitive_transposes[_bilinear] = _transpose
register_batching(_bilinear, _batch)
register_lowering(_bilinear, _evaluate)
register_jet(_bilinear)
