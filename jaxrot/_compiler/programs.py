"""A user's function as a pytree, so that compiled code can be reused for it safely.

A cache that is keyed on the function would miss a new lambda, and would go stale when an array that
the function reads changes. So the function is traced on every call, which takes milliseconds. The
trace's fingerprint is the key, and the arrays that it reads become ordinary arguments.

A transformation may take any number of derivatives, which no fingerprint covers. So under one, a
program with a custom derivative rule is not reused at all.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxrot._calling.context import is_traced, without_scan3
from jaxrot._compiler.fingerprints import Code, fingerprint

T = TypeVar("T")
_MOST_PROGRAMS = 64  # Each holds compiled code, so a loop of ever new ones must not keep them all.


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
        if known := _known_code((fingerprint(jaxpr), len(arrays), results)):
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
    return cast(Callable[..., T], compiled)


def run_compiled(function: Callable[..., T], /, *arguments: Any, **options: Any) -> T:
    return compiled_for(function, *arguments, **options)(*arguments)
