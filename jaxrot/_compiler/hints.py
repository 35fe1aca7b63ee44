"""Hints that steer XLA's fusion. None changes a value.

The backward pass needs hints too, for it turns each split of an array into a stack. `custom_jvp`
cannot reach that stack. So a hint is a linear primitive that carries two rewrites from `loops`: one
for the forward direction, and one that takes its place when it is transposed.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.experimental import jet
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxrot._calling.context import in_pallas_kernel
from jaxrot._compiler.loops import Rewrite, end_of_kernel, plain, stored_everywhere
from jaxrot._compiler.rules import register_batching, register_lowering


def hint(x: Array, forward: Rewrite = plain, backward: Rewrite = plain) -> Array:
    """Return x. On the CPU, `forward` restates it and its tangent, `backward` its cotangent."""
    if in_pallas_kernel():
        return x
    hinted: Array = _hint.bind(x, forward=forward, backward=backward)
    return hinted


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
