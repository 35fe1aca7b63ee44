"""Telling whether two traces compute the same thing, so that one compiled program can serve both.

A fingerprint is a hashable value that lists a jaxpr's steps, with its variables numbered in order.
A custom derivative rule is Python code, which cannot be compared. For a jaxpr that has one, the
fingerprint also covers as many derivatives as the caller will take.
"""

import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# The parameters in which `custom_jvp` and `custom_vjp` keep their rules, and what stands for one.
_RULE_NAMES = "fwd", "bwd", "jvp_rule", "out_trees"
_RULE = object()
# Inner functions recur in every trace, so each is worked through once.
_FINGERPRINTS: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def parameters(eqn: core.JaxprEqn) -> dict[str, Any]:
    """With `_RULE` for each custom rule. Newer primitives keep theirs in an object of their own."""
    params = dict(eqn.params)
    for name, x in eqn.params.items():
        if isinstance(getattr(x, "params", None), dict):
            params |= {name: type(x), **x.params}
    is_custom = bool(params.keys() & {"call_jaxpr", "traced"})

    def plain(name: str, x: Any) -> Any:
        if hasattr(x, "call_wrapped") or (is_custom and name in _RULE_NAMES):
            return _RULE
        return x.jaxpr if isinstance(x, jax.stages.Traced) else x

    return {name: plain(name, x) for name, x in params.items()}


def inner_jaxprs(eqn: core.JaxprEqn) -> list[Any]:
    leaves = jax.tree.leaves(list(parameters(eqn).values()))
    return [x for x in leaves if isinstance(x, core.ClosedJaxpr | core.Jaxpr)]


def steps(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> Iterator[core.JaxprEqn]:
    """The equations, with those of every inner function."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from steps(inner)


def fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    """Of the steps alone. The arrays that the jaxpr closes over count only by their types."""
    names = {v: k for k, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def read(v: core.Var | core.Literal) -> Hashable:
        return (v.aval, _of_value(np.asarray(v.val))) if isinstance(v, core.Literal) else names[v]

    listed: list[Hashable] = [tuple(v.aval for v in names)]
    for eqn in jaxpr.eqns:
        listed.append((eqn.primitive, _of_value(parameters(eqn)), *map(read, eqn.invars)))
        for v in eqn.outvars:
            names.setdefault(v, len(names))
    return (*listed, *map(read, jaxpr.outvars))


def _of_value(x: object) -> Hashable:
    """A value that is equal for two jaxprs, or two parameters of a step, that do the same."""
    if isinstance(x, core.ClosedJaxpr | core.Jaxpr):
        if x not in _FINGERPRINTS:
            _FINGERPRINTS[x] = (
                fingerprint(x.jaxpr if isinstance(x, core.ClosedJaxpr) else x),
                _of_value(getattr(x, "consts", ())),
            )
        return _FINGERPRINTS[x]
    if isinstance(x, dict):
        return tuple((k, _of_value(v)) for k, v in x.items())
    if isinstance(x, list | tuple):
        return tuple(map(_of_value, x))
    if isinstance(x, np.ndarray | jax.Array):
        data = np.asarray(
            jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x
        )
        return x.shape, x.dtype, hashlib.blake2b(data.tobytes()).digest()
    try:
        hash(x)
    except TypeError:
        return object()
    # With the type and the sign, or 1 would equal 1.0, and 0.0 would equal −0.0.
    return cast(Hashable, (type(x), repr(x) if isinstance(x, float) else x))


def _of_derivatives(jaxpr: core.ClosedJaxpr, order: int) -> Hashable:
    """The reverse derivative to that order in all the inputs, or a value that equals no other."""

    def with_pullback(function: Callable[..., Any]) -> Callable[..., Any]:
        def both(*inputs: Any) -> Any:
            outputs, pull_back = jax.vjp(lambda *x: floats(function(*x)), *inputs)
            return outputs, pull_back(outputs)

        return both

    def floats(tree: Any) -> list[Any]:
        return [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.inexact)]

    function = core.jaxpr_as_fun(jaxpr)
    for _ in range(order):
        function = with_pullback(function)
    try:
        return _of_value(jax.make_jaxpr(function)(*jaxpr.in_avals))
    except Exception:  # JAX raises a bare one if a rule closes over an input.
        return object()


class Code:
    """A jaxpr without its arrays, which compares by what it computes."""

    def __init__(self, jaxpr: core.ClosedJaxpr, results: Any, order: int) -> None:
        self.jaxpr, self.results = jaxpr, results
        self.has_rules = any(x is _RULE for eqn in steps(jaxpr) for x in parameters(eqn).values())
        derivatives = _of_derivatives(jaxpr, order) if self.has_rules and order else None
        self.is_comparable = type(derivatives) is not object
        self._key = _of_value(jaxpr), results, derivatives
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key
