"""A user's function, as it is outside a solve, with more digits."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._backend import Floats
from jaxrot._calling.arrays import AnyArray, Tree, as_array, working_dtype
from jaxrot._compiler.context import is_traced, without_scan3
from jaxrot._compiler.programs.retyping import Retyping
from jaxrot._compiler.programs.reuse import Code, Program, steps
from jaxrot._compiler.programs.sharding import replicated

T = TypeVar("T")


def _is_floats(x: object) -> bool:
    is_array = isinstance(x, np.ndarray | np.generic | jax.Array)
    return is_array and jnp.issubdtype(x.dtype, jnp.floating)  # type: ignore[attr-defined]


def in_dtype(tree: Tree, dtype: np.dtype[Any]) -> Tree:
    """The arrays of floats. NumPy's are copied, for JAX may remember one in another precision."""
    return jax.tree.map(lambda x: x.astype(dtype) if _is_floats(x) else x, tree)


def widened(tree: T, dtype: np.dtype[Any]) -> T:
    """With each traced array converted once, so that its cotangents are summed in `dtype`.

    Converted at each use, they would be rounded apart, and in a second derivative they cancel.
    """

    def one(x: AnyArray) -> AnyArray:
        is_narrower = is_traced(x) and _is_floats(x) and x.dtype.itemsize < dtype.itemsize
        return x.astype(dtype) if is_narrower else x

    return jax.tree.map(one, tree)


def retyping_of(given: np.dtype[Any], working: np.dtype[Any]) -> Retyping:
    """From the caller's dtype, in JAX's present mode."""
    return Retyping(working_dtype(given), working, jax.enable_x64.value)


def as_data(x: AnyArray) -> AnyArray:
    """An argument of a residual, in a form in which JAX loses none of it.

    A NumPy array comes back as a new object, for JAX remembers in what precision it last took one.
    """
    if not isinstance(x, np.ndarray) or x.dtype.kind not in "fiu":
        return x
    if x.dtype.kind != "f" and not jax.enable_x64.value and (x.astype(np.int32) != x).any():
        return x.astype(float) if x.itemsize > 4 else x.astype(x.dtype.type)  # Such as clocks.
    return x.astype(x.dtype.type, copy=False).view()  # In this machine's order of bytes.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Function:
    """It gives one flat vector in the working dtype."""

    program: Program
    shared: list[Floats]
    """The floats in its further arguments, with all their digits."""
    retyping: Retyping = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        label: str,
        function: Callable[..., Tree],
        example: tuple[Tree, ...],
        shared: tuple[Tree, ...],
        retyping: Retyping,
    ) -> "Function":
        """`function(*inputs, *shared)`, for inputs like the `example`, in the source dtype."""
        leaves, structure = jax.tree.flatten(shared)
        leaves = list(map(as_data, leaves))

        def taking(places: list[int]) -> Function:
            """The other leaves are constants, which JAX rounds as it would outside."""

            def flat(arrays: list[Array], *inputs: Tree) -> Array:
                given = dict(enumerate(leaves)) | dict(zip(places, arrays, strict=True))
                found = function(*inputs, *jax.tree.unflatten(structure, given.values()))
                parts = (replicated(as_array(label, r)[0]) for r in jax.tree.leaves(found))
                return jnp.concatenate([r.astype(retyping.source).ravel() for r in parts])

            taken = [leaves[k] for k in places]
            rest = [x for k, x in enumerate(leaves) if k not in places]
            types = [jax.typeof(x).update(dtype=retyping.source) for x in taken]
            program = Program.of(flat, types, *example, order=2, reads=rest)
            arrays = [x if isinstance(x, jax.Array) else np.asarray(x) for x in taken]
            return cls(program, arrays, retyping)

        def attempt(places: list[int]) -> Function | None:
            with contextlib.suppress(Exception):
                return taking(places)
            return None

        floats = [k for k, x in enumerate(leaves) if isinstance(x, float) or _is_floats(x)]
        whole = attempt(floats) if floats else None
        if whole is not None and whole.program.code.is_comparable:
            return whole
        # It needs the values of some, as `if`, NumPy and a custom derivative that closes over them
        # do. Any other error is raised again here. Those with digits to lose are tried one by one.
        found, places = taking([]), list[int]()
        if whole is not None and not found.program.code.is_comparable:
            return whole
        for k in (
            k for k in floats if is_traced(leaves[k]) or getattr(leaves[k], "itemsize", 8) > 4
        ):
            more = attempt([*places, k])
            if more and more.program.code.is_comparable >= found.program.code.is_comparable:
                found, places = more, [*places, k]
        return found

    @property
    def size(self) -> int:
        return self.program.shapes.size

    @property
    def eps(self) -> float:
        return _eps(self.retyping, self.program.code)

    @without_scan3()
    def __call__(self, *inputs: Tree) -> Array:
        program, target = self.program, self.retyping.target
        given = in_dtype([self.shared, *inputs], target)
        # What it closed over keeps its dtype. If `widened` has changed that, both forms serve.
        pairs = zip(program.arrays, program.code.jaxpr.in_avals, strict=False)
        own = [x if x.dtype == like.dtype else x.astype(like.dtype) for x, like in pairs]
        if self.retyping.source == target:
            return jnp.asarray(Program(own, program.code)(*given))
        twins = [x if x.dtype == target else None for x in program.arrays]
        (r,) = self.retyping.evaluate(
            program.code.jaxpr, *own, *jax.tree.leaves(given), twins=twins
        )
        return jnp.asarray(r).astype(target)


@lru_cache(64)
def _eps(retyping: Retyping, code: Code) -> float:
    return retyping.eps(code.jaxpr)


def has_while_loop(tree: Tree) -> bool:
    """Whether any of the user's functions in it has one."""
    parts = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Program))
    jaxprs = (x.code.jaxpr for x in parts if isinstance(x, Program))
    return any(eqn.primitive.name == "while" for jaxpr in jaxprs for eqn in steps(jaxpr))


def with_value(r: Array, value: Floats | None) -> Array:
    """`value` if there is one, with the derivatives of r."""
    return r if value is None else r + jax.lax.stop_gradient(value - r)


def jacobian(function: Callable[[Tree], Tree], x: Tree, forward: bool = True) -> tuple[Tree, Array]:
    """The Jacobian and the value, in the other mode if the wanted one is ruled out.

    A `custom_vjp` has no forward mode, and a `while_loop` no reverse mode.
    """

    def twice(x: Tree) -> tuple[Array, ...]:
        return (function(x),) * 2

    wanted, other = (jax.jacfwd, jax.jacrev) if forward else (jax.jacrev, jax.jacfwd)
    with contextlib.suppress(TypeError, ValueError):
        return tuple(wanted(twice, has_aux=True)(x))
    return tuple(other(twice, has_aux=True)(x))
