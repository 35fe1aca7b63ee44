"""Keeping a function in one GPU kernel, where XLA would split it into several."""

import functools
import inspect
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot._compiler.implicit import with_derivative_of

F = TypeVar("F", bound=Callable[..., Array])


def single_kernel(function: F) -> F:
    """Restate a `numerical` function of vectors or matrices so that a GPU runs it as one kernel.

    XLA's cost model charges whatever the k entries of a result share k times, and splits it off
    into a second kernel. So take each entry from its own copy of the inputs. That is charged
    once, and LLVM merges the copies again wherever one thread writes a whole item.
    """

    def from_copies(*inputs: Array) -> Array:
        shape = jax.eval_shape(function, *inputs).shape
        # Results are quaternions or 3×3 matrices.
        batch, k = (shape[:-1], 4) if shape[-1] == 4 else (shape[:-2], 9)
        # Not one broadcast, which XLA would move past the arithmetic.
        copies = (jnp.concatenate([x[None], lax.broadcast(x, (k - 1,))]) for x in inputs)
        results = jnp.unstack(jax.vmap(function)(*copies).reshape(k, *batch, k), axis=-1)
        return jnp.stack([entry[i] for i, entry in enumerate(results)], axis=-1).reshape(shape)

    def by_platform(*inputs: Array) -> Array:
        result: Array = lax.platform_dependent(*inputs, cuda=from_copies, default=function)
        return result

    @functools.wraps(function)
    def restatement(*args: Array, **kwargs: Array) -> Array:
        inputs = inspect.signature(function).bind(*args, **kwargs).args
        return with_derivative_of(function)(by_platform)(*inputs)

    return cast(F, restatement)
