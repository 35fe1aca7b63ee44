"""A user's function as a pytree, so that compiled code can be reused for it safely.

Keying a cache on the function would miss a new lambda, and go stale when an array that it reads
changes. So the function is traced on every call, which takes milliseconds. What it computes is the
key, and the arrays that it reads are ordinary arguments.

A custom derivative rule is Python code, which cannot be compared. So the key also has as many
derivatives as the caller will take. Under a transformation, which may take any number, a program
with such a rule is not reused at all.
"""

import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxrot._calling.context import is_traced, without_scan3

T = TypeVar("T")
_MOST_PROGRAMS = 64
_DRAWS = "random_bits", "random_gamma", "rng_bit_generator", "rng_uniform"
_CALLS_OUT = "pure_callback", "io_callback", "ffi_call"
_RULE, _RULE_NAMES = object(), ("fwd", "bwd", "jvp_rule", "out_trees")
_DESCRIBED: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def _parameters(eqn: Any) -> dict[str, Any]:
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


def _steps(jaxpr: Any) -> Iterator[Any]:
    """The equations, with those of every inner function."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jax.tree.leaves(list(_parameters(eqn).values())):
            if isinstance(inner, core.ClosedJaxpr | core.Jaxpr):
                yield from _steps(inner)


def _reads(jaxpr: Any, place: int) -> bool:
    """Whether it reads that input. Passing it to a jitted function that does not is no reading."""
    wanted = jaxpr.invars[place]
    return any(v is wanted for v in jaxpr.outvars) or any(
        eqn.primitive.name != "jit" or _reads(eqn.params["jaxpr"].jaxpr, k)
        for eqn in jaxpr.eqns
        for k, v in enumerate(eqn.invars)
        if v is wanted
    )


def _describe_steps(jaxpr: Any) -> Hashable:
    names = {v: k for k, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def read(v: Any) -> Hashable:
        return (v.aval, _describe(np.asarray(v.val))) if isinstance(v, core.Literal) else names[v]

    steps: list[Hashable] = [tuple(v.aval for v in names)]
    for eqn in jaxpr.eqns:
        steps.append((eqn.primitive, _describe(_parameters(eqn)), *map(read, eqn.invars)))
        for v in eqn.outvars:
            names.setdefault(v, len(names))
    return (*steps, *map(read, jaxpr.outvars))


def _describe(x: Any) -> Hashable:
    """A value that is equal for two jaxprs, or parameters of one, that compute the same."""
    if isinstance(x, core.ClosedJaxpr | core.Jaxpr):
        if x not in _DESCRIBED:
            _DESCRIBED[x] = (
                _describe_steps(getattr(x, "jaxpr", x)),
                _describe(getattr(x, "consts", ())),
            )
        return _DESCRIBED[x]
    if isinstance(x, dict):
        return tuple((k, _describe(v)) for k, v in x.items())
    if isinstance(x, list | tuple):
        return tuple(map(_describe, x))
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


def _describe_derivatives(jaxpr: Any, order: int) -> Hashable:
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
        return _describe(jax.make_jaxpr(function)(*jaxpr.in_avals))
    except (TypeError, ValueError, NotImplementedError):
        return object()


class _Code:
    """A jaxpr without its arrays, which compares by what it computes."""

    def __init__(self, jaxpr: Any, results: Any, order: int) -> None:
        self.jaxpr, self.results = jaxpr, results
        self.has_rules = any(x is _RULE for eqn in _steps(jaxpr) for x in _parameters(eqn).values())
        derivatives = _describe_derivatives(jaxpr, order) if self.has_rules and order else None
        self._key = _describe(jaxpr), results, derivatives
        self._hash = hash(self._key)

    @cached_property
    def depends_on_dtype(self) -> bool:
        """Whether another dtype would draw other random numbers, or surprise foreign code."""
        return any(eqn.primitive.name in _DRAWS + _CALLS_OUT for eqn in _steps(self.jaxpr))

    @cached_property
    def narrowed_eps(self) -> float:
        """That of the coarsest dtype to which it rounds a float, or 0 if it rounds none."""
        casts = (
            (eqn.invars[0].aval, eqn.outvars[0].aval)
            for eqn in _steps(self.jaxpr)
            if eqn.primitive.name == "convert_element_type"
        )
        return max(
            (
                float(jnp.finfo(new.dtype).eps)
                for old, new in casts
                if all(jnp.issubdtype(x.dtype, jnp.floating) for x in (old, new))
                and new.dtype.itemsize < old.dtype.itemsize
                and not old.weak_type
            ),
            default=0.0,
        )

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self._key == other._key


@lru_cache(_MOST_PROGRAMS)
def _known_code(description: Hashable) -> list[_Code]:
    """A place for the code of traces with this description, which are then not traced again."""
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


def is_narrower(x: Any, dtype: np.dtype[Any]) -> bool:
    """Whether x is a traced array of floats, whose cotangent would have fewer digits than this."""
    is_float = is_traced(x) and jnp.issubdtype(x.dtype, jnp.floating)
    return bool(is_float and x.dtype.itemsize < dtype.itemsize)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    """A function of fixed shapes. Its leaves are the arrays that it closed over."""

    arrays: list[Any]
    code: _Code = field(metadata={"static": True})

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
        if known := _known_code((_describe_steps(jaxpr), len(arrays), results)):
            return cls(arrays + scalars, known[0])
        # Traced again, because in JAX 0.12 the jaxpr itself holds on to its constants.
        bare = jax.make_jaxpr(evaluate)(arrays + scalars, *jax.tree.leaves(example))
        if not (code := _Code(bare, results, order)).has_rules:
            known.append(code)
        return cls(arrays + scalars, code)

    def __call__(self, *arguments: Any) -> Any:
        flat = core.jaxpr_as_fun(self.code.jaxpr)(*self.arrays, *jax.tree.leaves(arguments))
        return self.code.results.unflatten(flat)

    def widened(self, dtype: np.dtype[Any]) -> "Program":
        """With the arrays that it only ever converts to `dtype` already converted."""
        jaxpr, arrays, wide = self.code.jaxpr.jaxpr, list(self.arrays), {}

        def only_converts(v: Any) -> bool:
            readers = (eqn for eqn in jaxpr.eqns if any(x is v for x in eqn.invars))
            uses = {(eqn.primitive.name, eqn.params.get("new_dtype")) for eqn in readers}
            return uses == {("convert_element_type", dtype)}

        inputs: list[Any] = jaxpr.invars[: len(arrays)]
        for k, v in enumerate(inputs):
            if is_narrower(arrays[k], dtype) and only_converts(v):
                arrays[k] = arrays[k].astype(dtype)
                wide[v] = core.Var(v.aval.update(dtype=dtype, weak_type=False))

        def renamed(variables: Any) -> list[Any]:
            return [v if isinstance(v, core.Literal) else wide.get(v, v) for v in variables]

        if not wide:
            return self
        eqns = [eqn.replace(invars=renamed(eqn.invars)) for eqn in jaxpr.eqns]
        changed = jaxpr.replace(invars=renamed(jaxpr.invars), eqns=eqns)
        closed = core.ClosedJaxpr(changed, self.code.jaxpr.consts)
        return Program(arrays, _Code(closed, self.code.results, order=0))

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
    return cast(Callable[..., T], compiled)


def run_compiled(function: Callable[..., T], /, *arguments: Any, **options: Any) -> T:
    return compiled_for(function, *arguments, **options)(*arguments)
