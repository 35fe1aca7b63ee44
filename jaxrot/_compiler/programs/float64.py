"""A float64 computation inside a float32 program.

`with jax.enable_x64(True)` covers only the tracing. JAX differentiates, transposes, batches and
lowers the trace later, and would then cut it to float32. So the trace is sealed in a primitive,
each of whose rules turns x64 on again. No 64-bit array crosses the seal. One that must travels as
`Bits`, and a derivative works out again whatever it needs from the forward pass.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import ad, mlir
from jax.interpreters.partial_eval import dce_jaxpr

from jaxrot._compiler.context import is_eager, is_traced
from jaxrot._compiler.derivatives.partials import partial_jvp
from jaxrot._compiler.primitives import Axes, Batched, Jvp, Tangent, Transposed, register_batching
from jaxrot._compiler.programs.reuse import run_compiled

T = TypeVar("T")
FLOAT64 = np.dtype(np.float64)
_WIDE = FLOAT64, np.dtype(np.int64), np.dtype(np.uint64), np.dtype(np.complex128)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bits:
    """A 64-bit array as 32-bit words, which JAX leaves alone."""

    words: Any
    dtype: np.dtype[Any] = field(metadata={"static": True})


def _is_bits(x: object) -> bool:
    return isinstance(x, Bits)


def _as_bits(x: Any) -> Any:
    if not isinstance(getattr(x, "dtype", None), np.dtype) or x.dtype not in _WIDE:
        return x
    return Bits((x if is_traced(x) else np.asarray(x))[..., None].view(np.uint32), x.dtype)


def packed(tree: T) -> T:
    """The tree, with `Bits` in place of each array that JAX's present mode would round."""
    return tree if jax.enable_x64.value else jax.tree.map(_as_bits, tree)


def unpacked(tree: T) -> T:
    """The inverse of `packed`, for use where x64 is on."""

    def one(x: Any) -> Any:
        if not _is_bits(x):
            return x
        words = x.words if is_traced(x) else np.ascontiguousarray(x.words)
        return words.view(x.dtype)[..., 0]

    return jax.tree.map(one, tree, is_leaf=_is_bits)


@contextlib.contextmanager
def working_in(dtype: np.dtype[Any]) -> Iterator[None]:
    """The settings that a solver runs under. It finds NaN by itself, so NumPy need not warn."""
    widened = jax.enable_x64(True) if dtype == FLOAT64 else contextlib.nullcontext()
    # JAX 0.10 sets an empty mesh in a backward pass, and would compile everything again for it.
    same_mesh = jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())
    with np.errstate(all="ignore"), jax.numpy_dtype_promotion("standard"), widened, same_mesh:
        yield


def run_in(dtype: np.dtype[Any], function: Callable[..., T], /, *args: Any, **options: Any) -> T:
    """`run_compiled` for a function that works in `dtype`, whatever JAX's mode.

    Results that x64 would be needed to hold may come back as `Bits`, with no derivative.
    """
    if dtype == FLOAT64 and not jax.enable_x64.value and not is_eager(args):
        static = (*options.items(),)
        return run_compiled(_sealed, packed(args), function=function, options=static)
    with working_in(dtype):
        return run_compiled(function, *unpacked(args), **options)


def _sealed(args: Any, function: Callable[..., Any], options: Any) -> Any:
    def inside(args: Any) -> Any:
        return jax.tree.map(_as_bits, function(*unpacked(args), **dict(options)))

    return _call(inside, args)


def _call(function: Callable[..., T], *args: Any) -> T:
    """Trace the function with x64 on, and bind that trace as one step."""
    with working_in(FLOAT64):
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        # JAX would not look inside the seal for dead code, and would lower all of it.
        live = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)[0]
        sealed = core.ClosedJaxpr(live, traced.consts)
    results = _float64.bind(*jax.tree.leaves(args), sealed=sealed)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _evaluate(*operands: Array, sealed: core.ClosedJaxpr) -> list[Array]:
    with working_in(FLOAT64):
        return list(core.jaxpr_as_fun(sealed)(*operands))


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Tangent], *, sealed: core.ClosedJaxpr
) -> Jvp:
    def tangent(xs: list[Array], dxs: list[Array | None]) -> list[Array | None]:
        dys = partial_jvp(lambda xs: _evaluate(*xs, sealed=sealed), xs, dxs)[1]
        return [dy if jnp.issubdtype(dy.dtype, jnp.inexact) else None for dy in dys]

    ys = _float64.bind(*operands, sealed=sealed)
    dys = _call(tangent, list(operands), [None if isinstance(x, ad.Zero) else x for x in tangents])
    zeros = (ad.Zero(jax.typeof(y).to_tangent_aval()) for y in ys)
    return ys, [zero if dy is None else dy for dy, zero in zip(dys, zeros, strict=True)]


def _transpose(
    cotangents: Sequence[Tangent], *operands: Any, sealed: core.ClosedJaxpr
) -> Transposed:
    linear = {k: x.aval for k, x in enumerate(operands) if ad.is_undefined_primal(x)}
    known = {k: x for k, x in enumerate(operands) if k not in linear}
    given = {k: ct for k, ct in enumerate(cotangents) if not isinstance(ct, ad.Zero)}

    def transposed(known: dict[int, Array], given: dict[int, Array]) -> Any:
        def forward(xs: dict[int, Array]) -> dict[int, Array]:
            ys = _evaluate(*jax.tree.leaves(known | xs), sealed=sealed)
            return {k: ys[k] for k in given}

        return jax.linear_transpose(forward, linear)(given)[0]

    return list(map((_call(transposed, known, given) if given else {}).get, range(len(operands))))


def _batch(operands: Sequence[Array], axes: Axes, *, sealed: core.ClosedJaxpr) -> Batched:
    results = _call(jax.vmap(core.jaxpr_as_fun(sealed), tuple(axes)), *operands)
    return results, [0] * len(results)


def _lower(context: Any, *operands: Any, sealed: core.ClosedJaxpr) -> Any:
    function = core.jaxpr_as_fun(sealed)
    with working_in(FLOAT64):
        if not context.dim_var_values:
            return mlir.lower_fun(function)(context, *operands)
        # An export passes its platform and its symbolic sizes to every inner function, as integers
        # of the mode's width. A nested export converts them.
        platforms = context.platforms or context.module_context.platforms
        exported = jax.export.export(jax.jit(function), platforms=platforms)(*sealed.in_avals)
    return mlir.lower_fun(exported.call)(context, *operands)


_float64 = core.Primitive("in_float64")
_float64.multiple_results = True
_float64.is_high = lambda *_, **__: False  # type: ignore[method-assign]  # `_lower` expands those.
_float64.def_impl(_evaluate)
_float64.def_effectful_abstract_eval(lambda *_, sealed: (sealed.out_avals, sealed.effects))
ad.primitive_jvps[_float64] = _jvp
ad.primitive_transposes[_float64] = _transpose
register_batching(_float64, _batch)
mlir.register_lowering(_float64, _lower)
