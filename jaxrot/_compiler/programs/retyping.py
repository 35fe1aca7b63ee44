"""A trace in the user's precision, evaluated in the solver's.

Under `jax.enable_x64` a user's function would mean something else: it would draw other random
numbers, and leave float64 copies of its arrays in JAX's caches. So it only ever runs in the user's
own mode. Each step of that trace is then taken in the solver's dtype if one of its operands has
that dtype. What follows from the function's own constants alone keeps all its bits.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxrot._compiler.derivatives.partials import Wanted, partial_jvp, partial_vjp, restricted
from jaxrot._compiler.programs.reuse import inner_jaxprs, parameters, steps

T = TypeVar("T")
Jaxpr: TypeAlias = Any
"""An open or a closed one. JAX 0.12 no longer tells them apart."""
Flat: TypeAlias = Callable[..., Sequence[Any]]
Step: TypeAlias = Any
"""An equation of a jaxpr."""

# Steps that are tied to their dtype.
_TIED = (
    "call_exported", "ffi_call", "io_callback", "linear_by_transpose", "nextafter", "pure_callback",
    "random_gamma", "rng_uniform",
)  # fmt: skip
_READS_BITS = "bitcast_convert_type"  # So is this, but reading an exponent costs no digits.
_HAS_RULE = "call_hi_primitive", "custom_jvp_call", "custom_vjp_call"
# How the names of steps begin whose inner functions may be retyped. Others with one are tied.
_NESTING = (
    "closed_call", "cond", "custom_linear_solve", "jit", "reduce", "remat", "scan", "scatter",
    "while", *_HAS_RULE,
)  # fmt: skip


def _is_tied(eqn: Step) -> bool:
    name = eqn.primitive.name
    has_ref = any(isinstance(v.aval, jax.ref.AbstractRef) for v in (*eqn.invars, *eqn.outvars))
    return name in _TIED or has_ref or (not name.startswith(_NESTING) and bool(inner_jaxprs(eqn)))


def _runs_later(eqn: Step) -> bool:
    """Whether it holds code that JAX has yet to run, and would run in the solver's mode."""
    inner = (x for jaxpr in inner_jaxprs(eqn) for x in steps(jaxpr))
    return any(
        x.primitive.name == "call_hi_primitive" or "callback" in x.params for x in (eqn, *inner)
    )


def _is_float(x: Any) -> bool:
    return hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.inexact)


def _is_zero(x: Any) -> bool:
    return isinstance(x, jax.custom_derivatives.SymbolicZero)


def _as(x: Any, dtype: Any) -> Any:
    return x if not hasattr(x, "dtype") or x.dtype == dtype else x.astype(dtype)


def _bind(eqn: Step, params: Mapping[str, Any], *operands: Any) -> list[Any]:
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(params))
    return list(results) if eqn.primitive.multiple_results else [results]


@dataclass(frozen=True)
class Retyping:
    source: np.dtype[Any]
    """The dtype that the user's code is traced in."""
    target: np.dtype[Any]
    x64: bool
    """The user's mode."""

    def eps(self, jaxpr: Jaxpr) -> float:
        """That of the coarsest dtype that the evaluation passes through."""
        dtypes = {self.target}
        eqn: Step
        for eqn in steps(jaxpr):
            old, new = ([v.aval for v in x if _is_float(v.aval)] for x in (eqn.invars, eqn.outvars))
            if old and _is_tied(eqn):
                dtypes |= {x.dtype for x in new}
            elif old and new and eqn.primitive.name == "convert_element_type":
                rounds = new[0].dtype.itemsize < old[0].dtype.itemsize and not old[0].weak_type
                dtypes |= {self._new(new[0].dtype)} if rounds else set()
        return max(float(jnp.finfo(x).eps) for x in dtypes)

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """A user's function of arrays that have the target dtype."""

        def like(x: Any) -> Any:
            aval = jax.typeof(x)
            return aval.update(dtype=_swapped(aval.dtype, self.target, self.source))

        return self._call(function, jax.tree.map(like, arguments), arguments)

    def evaluate(self, jaxpr: Jaxpr, *operands: Any, twins: Sequence[Any] = ()) -> list[Any]:
        """The first operands may have `twins`, which are the same values in the target dtype."""
        inner: Jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(zip(inner.constvars, getattr(jaxpr, "consts", ()), strict=True))
        for v, x in zip(inner.invars, operands, strict=True):
            values[v] = x if _is_float(x) else _as(x, getattr(v.aval, "dtype", None))
        converted = dict(zip(inner.invars, twins, strict=False))

        def read(v: Any) -> Any:
            return v.val if isinstance(v, core.Literal) else values[v]

        def convert(v: Any) -> Any:
            if not _is_float(v.aval):
                return read(v)
            dtype = v.aval.dtype
            if isinstance(v, core.Literal):
                return np.asarray(v.val, dtype).astype(self._new(dtype))
            if converted.get(v) is None:
                converted[v] = _as(values[v], self._new(dtype))
            return converted[v]

        for eqn in inner.eqns:
            results = self._step(eqn, list(map(read, eqn.invars)), convert)
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, inner.outvars))

    def _new(self, dtype: Any) -> Any:
        return _swapped(dtype, self.source, self.target)

    def _call(self, function: Callable[..., T], types: Any, arguments: Any) -> T:
        with jax.enable_x64(self.x64):
            jaxpr, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*types)
        results = self._all_retyped(jaxpr, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def _all_retyped(self, jaxpr: Jaxpr, *operands: Any) -> list[Any]:
        """`evaluate`, with even the constant results in the target dtype."""
        results = map(jnp.asarray, self.evaluate(jaxpr, *operands))
        return [_as(x, self._new(x.dtype)) for x in results]

    def _step(self, eqn: Step, operands: list[Any], convert: Any) -> Sequence[Any]:
        name, floats = eqn.primitive.name, [x for x in operands if _is_float(x)]
        is_new = [jnp.finfo(x.dtype).dtype == self.target for x in floats]
        # A comparison with one of the user's own numbers must come out as it does outside.
        compares = not all(is_new) and not any(_is_float(v.aval) for v in eqn.outvars)
        if any(is_new) and not (compares or name == _READS_BITS or _is_tied(eqn)):
            return self._retyped(eqn, operands if name == "jit" else list(map(convert, eqn.invars)))
        pairs = zip(operands, eqn.invars, strict=True)
        operands = [_as(x, v.aval.dtype) if _is_float(x) else x for x, v in pairs]
        if _runs_later(eqn) and not _is_tied(eqn):
            return replace(self, target=self.source)._retyped(eqn, operands)
        return _bind(eqn, {k: self._in_mode(k, x) for k, x in eqn.params.items()}, *operands)

    def _retyped(self, eqn: Step, operands: list[Any]) -> Sequence[Any]:
        if eqn.primitive.name == "jit":
            return _jitted(self, eqn.params["jaxpr"])(*operands)
        if eqn.primitive.name in _HAS_RULE:
            return self._with_rule(eqn)(*operands)
        return _bind(eqn, {k: self._parameter(x) for k, x in eqn.params.items()}, *operands)

    def _in_mode(self, name: str, parameter: Any) -> Any:
        def callback(*arguments: Any) -> Any:
            with jax.enable_x64(self.x64):
                results = map(np.asarray, parameter(*arguments))
                return [x.astype(jax.dtypes.canonicalize_dtype(x.dtype)) for x in results]

        return callback if name == "callback" else parameter

    def _parameter(self, x: Any) -> Any:
        if isinstance(x, np.dtype):
            return self._new(x)
        if isinstance(x, tuple) and any(isinstance(y, core.ClosedJaxpr) for y in x):
            return jax.tree.map(self._parameter, x)
        if not isinstance(x, core.ClosedJaxpr | core.Jaxpr):
            return x
        types = [y.update(dtype=self._new(y.dtype)) if _is_float(y) else y for y in x.in_avals]
        closed = jax.make_jaxpr(partial(self._all_retyped, x))(*types)
        return closed if isinstance(x, core.ClosedJaxpr) else closed.jaxpr

    def _with_rule(self, eqn: Step) -> Flat:
        """The step, with its custom derivative. That is the user's code too."""
        own, types = partial(_bind, eqn, eqn.params), [v.aval for v in eqn.invars]
        body = eqn.params.get("call_jaxpr")
        if body is None:
            with jax.enable_x64(self.x64):
                body = jax.jit(own).trace(*types).lojax.jaxpr
        value = partial(self._all_retyped, body)

        def floats(arrays: Sequence[Any]) -> list[Any]:
            return [x if _is_float(x) else None for x in arrays]

        def push(xs: Sequence[Any], dxs: Sequence[Any]) -> Any:
            dxs = [None if _is_zero(x) else x for x in dxs]
            changes = [None if dx is None else x for x, dx in zip(types, dxs, strict=True)]
            rule = partial(partial_jvp, lambda xs: own(*xs))
            return self._call(rule, (types, changes), (list(xs), dxs))

        def forward(*primals: Any) -> Any:
            xs = [x.value for x in primals]
            wanted = [Wanted() if x.perturbed else None for x in primals]

            def rule(*xs: Any) -> Any:
                return jax.vjp(*restricted(lambda xs: own(*xs), list(xs), wanted)[:2])[0]

            return self._call(rule, types, xs), (xs, wanted)

        def pull(saved: Any, cotangents: Sequence[Any]) -> Any:
            (xs, wanted), outputs = saved, floats([v.aval for v in eqn.outvars])
            given = [jnp.zeros(x.shape, x.dtype) if _is_zero(x) else x for x in floats(cotangents)]

            def rule(xs: list[Any], cotangents: Any) -> Any:
                return (*partial_vjp(lambda xs: floats(own(*xs)), xs, wanted, cotangents),)

            return self._call(rule, (types, outputs), (xs, given))

        if not any(floats([v.aval for v in eqn.outvars])):
            return value
        if "bwd" in parameters(eqn):
            reverse: Any = jax.custom_vjp(lambda *xs: value(*xs))
            reverse.defvjp(forward, pull, symbolic_zeros=True)
            return reverse
        both: Any = jax.custom_jvp(lambda *xs: value(*xs))
        both.defjvp(push, symbolic_zeros=True)
        return both


def _swapped(dtype: Any, old: np.dtype[Any], new: np.dtype[Any]) -> Any:
    """`new` in place of `old`, also as the parts of a complex number."""
    if dtype == np.result_type(old, np.complex64):
        return np.result_type(new, np.complex64)
    return new if dtype == old else dtype


@lru_cache(256)
def _jitted(retyping: Retyping, jaxpr: Jaxpr) -> Flat:
    """Inner functions recur, and so are retyped and differentiated once."""
    return jax.jit(partial(retyping.evaluate, jaxpr))
