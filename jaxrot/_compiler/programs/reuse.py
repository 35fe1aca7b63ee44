"""A user's function as a pytree, so that compiled code can be reused for it safely.

A cache that is keyed on the function would miss a new lambda, and would go stale when an array that
the function reads changes. So the function is traced on every call, which takes milliseconds. The
key is the trace's *fingerprint*: its steps as a hashable value, with its variables numbered in
order. The arrays that it reads become ordinary arguments.

A custom derivative rule is Python code, which cannot be compared. For a trace that has one, the
fingerprint also covers as many derivatives as the caller will take. A transformation may take any
number, so under one such a program is not reused at all.
"""

import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxrot._compiler.context import is_traced, without_scan3

# The parameters in which `custom_jvp` and `custom_vjp` keep their rules, and what stands for one.
_RULE_NAMES = "fwd", "bwd", "jvp_rule", "out_trees"
_RULE = object()
# Inner functions recur in every trace, so each is worked through once.
_FINGERPRINTS: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()

T = TypeVar("T")
_MOST_PROGRAMS = 64  # Each holds compiled code, so a loop of ever new ones must not keep them all.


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


def _fingerprint(jaxpr: core.Jaxpr) -> Hashable:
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
                _fingerprint(x.jaxpr if isinstance(x, core.ClosedJaxpr) else x),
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
    return (type(x), repr(x) if isinstance(x, float) else x)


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


def _reads(jaxpr: core.Jaxpr, place: int) -> bool:
    """Whether it reads that input. Passing it to a jitted function that does not is no reading."""
    wanted = jaxpr.invars[place]
    return any(v is wanted for v in jaxpr.outvars) or any(
        eqn.primitive.name != "jit" or _reads(eqn.params["jaxpr"].jaxpr, k)
        for eqn in jaxpr.eqns
        for k, v in enumerate(eqn.invars)
        if v is wanted
    )


@lru_cache(_MOST_PROGRAMS)
def _known_code(key: Hashable) -> list[Code]:
    """A place for the code of traces with this fingerprint, which are then not traced again."""
    return []


def _with_scalars_as_inputs(jaxpr: Any, dtypes: tuple[Any, ...]) -> tuple[Any, list[Any]]:
    """A jaxpr whose first inputs are what were its literals of these kinds, and their values."""
    values = {}

    def variable(v: Any) -> Any:
        aval = v.aval
        if isinstance(v, core.Literal) and any(jnp.issubdtype(aval.dtype, x) for x in dtypes):
            values[new := core.Var(aval)] = np.array(v.val, aval.dtype)
            return new
        return v

    eqns = [eqn.replace(invars=list(map(variable, eqn.invars))) for eqn in jaxpr.eqns]
    return jaxpr.replace(invars=[*values, *jaxpr.invars], eqns=eqns), list(values.values())


def _kinds_of_scalars(tree: object) -> tuple[Any, ...]:
    """Those of the literals that the Python and NumPy numbers in a tree may turn into."""
    plain = (
        x for x in jax.tree.leaves(tree) if isinstance(x, int | float | np.generic | np.ndarray)
    )
    scalars = [x for x in plain if np.ndim(x) == 0]
    has_integers = any(np.asarray(x).dtype.kind in "iu" for x in scalars)
    return (jnp.floating,) * bool(scalars) + (jnp.integer,) * has_integers


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    """A function of fixed shapes. Its leaves are the arrays that it closed over."""

    arrays: list[Any]
    code: Code = field(metadata={"static": True})

    @classmethod
    @without_scan3()
    def of(
        cls, function: Callable[..., Any], *example: Any, order: int = 0, reads: object = ()
    ) -> "Program":
        """`order` is how often the caller will differentiate it.

        If the pytree that it `reads` has plain numbers, they too become leaves, so that a new
        value compiles nothing. Otherwise constants stay in the code, which is a little faster.
        """
        # Through a new lambda, or JAX would answer from its cache.
        traced, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*example)
        if any(isinstance(x, jax.Ref) for x in traced.consts):
            raise TypeError("The function reads a `jax.Ref`. Give it the value `ref[...]` instead.")
        # While JAX's conversion of a NumPy array lives, it is reused in either precision mode.
        arrays = [x if isinstance(x, jax.Array) else np.array(x) for x in traced.consts]
        jaxpr, scalars = traced.jaxpr, []  # type: ignore[var-annotated]
        if kinds := _kinds_of_scalars(reads):
            jaxpr, scalars = _with_scalars_as_inputs(jaxpr, kinds)

        def evaluate(leaves: list[Any], *inputs: Any) -> Any:
            return jax.core.eval_jaxpr(
                jaxpr, leaves[: len(arrays)], *leaves[len(arrays) :], *inputs
            )

        results = jax.tree.structure(shapes)
        if known := _known_code((_fingerprint(jaxpr), len(arrays), results)):
            return cls(arrays + scalars, known[0])
        # Traced again, because in JAX 0.12 the jaxpr itself holds on to its constants.
        bare = jax.make_jaxpr(evaluate)(arrays + scalars, *jax.tree.leaves(example))
        if not (code := Code(bare, results, order)).has_rules:
            known.append(code)
        return cls(arrays + scalars, code)

    def __call__(self, *arguments: Any) -> Any:
        flat = core.jaxpr_as_fun(self.code.jaxpr)(*self.arrays, *jax.tree.leaves(arguments))
        return self.code.results.unflatten(flat)

    def uses(self, argument: int) -> bool:
        """Whether any step or result reads that leaf of the arguments."""
        return _reads(self.code.jaxpr.jaxpr, len(self.arrays) + argument)

    @property
    def shapes(self) -> Any:
        return self.code.results.unflatten(self.code.jaxpr.out_avals)


@lru_cache(_MOST_PROGRAMS)
def _compiled(function: Callable[..., Any], structure: Any, options: Any) -> Any:
    return jax.jit(partial(function, **dict(options)))


def compiled_for(
    function: Callable[..., T], /, *arguments: Any, **options: Any
) -> Callable[..., T]:
    """`jit` with static options, for arguments like these. Only the most recent are kept."""
    parts = jax.tree.leaves(arguments, is_leaf=lambda x: isinstance(x, Program))
    has_rules = any(isinstance(x, Program) and x.code.has_rules for x in parts)
    compile_ = _compiled.__wrapped__ if has_rules and is_traced(arguments) else _compiled
    compiled = compile_(function, jax.tree.structure(arguments), tuple(options.items()))
    return compiled


def run_compiled(function: Callable[..., T], /, *arguments: Any, **options: Any) -> T:
    return compiled_for(function, *arguments, **options)(*arguments)
