"""Components out of arrays and back in, with the hints that steer XLA's fusion.

The backward pass needs hints too, for it turns each split of an array into a stack. `custom_jvp`
cannot reach that stack. So a hint is a linear primitive that carries two rewrites from `loops`: one
for the forward direction, and one that takes its place when it is transposed. None changes a value.

A matrix is written a row at a time, and each row repeats whatever the rows share. So a matrix
should be a few operations away from the inputs or from a `stage`.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import jet
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jax.typing import ArrayLike

from jaxrot._compiler.context import in_pallas_kernel
from jaxrot._compiler.derivatives.elementwise import broadcast_all
from jaxrot._compiler.fusion.components import Mat, Vec
from jaxrot._compiler.fusion.loops import (
    Rewrite,
    end_of_kernel,
    entries,
    matrix_out,
    plain,
    stack,
    stored,
    stored_everywhere,
    stored_vector,
    unstack,
    vector_out,
)
from jaxrot._compiler.primitives import register_batching, register_lowering


def hint(x: Array, forward: Rewrite = plain, backward: Rewrite = plain) -> Array:
    """Return x. On the CPU, `forward` restates it and its tangent, `backward` its cotangent."""
    if in_pallas_kernel():
        return x
    return _hint.bind(x, forward=forward, backward=backward)


def _transpose(cotangent: Array, _: Any, *, forward: Rewrite, backward: Rewrite) -> list[Array]:
    return [hint(cotangent, backward, forward)]


def _batch(args: tuple[Array], axes: tuple[int], **hints: Rewrite) -> tuple[Array, int]:
    # The rewrites work on the last axes, so the mapped one must not be among them.
    return hint(jnp.moveaxis(args[0], axes[0], 0), **hints), 0


def _on_gpu(x: Array, forward: Rewrite, **_: Rewrite) -> Array:
    """Any other hint would cut a chain of calls into kernels, which XLA fuses well unaided."""
    return end_of_kernel(x) if forward is stored_everywhere else x


_hint = Primitive("fusion_hint")
_hint.def_impl(lambda x, **_: x)
_hint.def_abstract_eval(lambda x, **_: x)
ad.deflinear2(_hint, _transpose)
jet.deflinear(_hint)
register_batching(_hint, _batch)
mlir.register_lowering(_hint, lambda _, x, **hints: [x])
register_lowering(_hint, _on_gpu, "cuda")
register_lowering(_hint, lambda x, forward, **_: forward(x), "cpu")


def vector(x: ArrayLike | Sequence[Any]) -> Vec:
    """Split (..., n) into components."""
    return Vec(*unstack(hint(jnp.asarray(x), backward=vector_out)))


def matrix(x: ArrayLike | Sequence[Any]) -> Mat:
    """Split (..., m, n) into components."""
    return Mat.of(*entries(hint(jnp.asarray(x), backward=matrix_out)))


def _stack(x: Vec | Mat) -> Array:
    leaves = jax.tree.leaves(x)
    like = next(a for a in leaves if not isinstance(a, float))
    flat = stack(
        broadcast_all(*(jnp.full_like(like, a) if isinstance(a, float) else a for a in leaves))
    )
    return flat if isinstance(x, Vec) else flat.reshape(*flat.shape[:-1], len(x), len(x[0]))


def join(x: Vec | Mat) -> Array:
    """Stack components into an array, broadcasting them and any constants."""
    return hint(_stack(x), vector_out if isinstance(x, Vec) else matrix_out)


def scalar(x: Array) -> Array:
    """Return x, finished in one loop. Otherwise a CPU's library takes it apart to sum it."""
    return hint(x, stored)


def stage(x: Vec, forward: bool = True, backward: bool = True) -> Vec:
    """Return x. The CPU finishes it (or its cotangent) in one loop before it starts the next.

    This belongs between a long calculation and a matrix, whose rows would each repeat it.
    """
    hints = (stored_vector if on else plain for on in (forward, backward))
    return Vec(*unstack(hint(_stack(x), *hints)))


def reused(x: Vec, factor: Array) -> Vec:
    """factor·x. The CPU stores each component as an array, for a loop that reads it many times."""
    return Vec(*jnp.unstack(hint(jnp.moveaxis(_stack(x), -1, 0) * scalar(factor)[None], stored)))


def long_stage(x: Vec) -> Vec:
    """A `stage` that also ends a GPU's kernel, for a calculation of hundreds of steps.

    A GPU writes each entry of a matrix in a branch of its own, which would repeat all of them.
    """
    return Vec(*unstack(hint(_stack(x), stored_everywhere, stored_everywhere)))
