"""A linear function with a quicker transpose for concrete arrays.

The backward pass of an eager `grad` transposes concrete arrays, so NumPy can do it with nothing to
compile. Every other transformation sees the JAX function.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad

from jaxrot._calling.context import is_staging, is_traced
from jaxrot._compiler.rules import teach_lowering, teach_vmap

Flat: TypeAlias = Callable[..., Sequence[Any]]


def with_concrete_transpose(
    function: Flat, transpose: Flat, inputs: Sequence[Array], like: Sequence[Array]
) -> list[Array]:
    """`function(*inputs)`, whose results have the shapes and dtypes of `like`."""
    types = tuple(jax.typeof(x).to_tangent_aval() for x in like)
    results: list[Array] = _linear.bind(
        *inputs, function=function, transpose=transpose, types=types
    )
    return results


def _evaluate(*inputs: Array, function: Flat, **_: object) -> Sequence[Array]:
    return function(*inputs)


def _zeros(like: Any) -> Any:
    return np.zeros(like.shape, like.dtype)


def _transpose(
    cotangents: Sequence[Any], *inputs: Any, function: Flat, transpose: Flat, **_: object
) -> Sequence[Any]:
    given = [_zeros(x.aval) if type(x) is ad.Zero else x for x in cotangents]
    wanted = list(map(ad.is_undefined_primal, inputs))
    if is_traced(given) or is_staging():  # As under `jacrev`, which maps the cotangents.
        types = [x.aval if want else jax.typeof(x) for x, want in zip(inputs, wanted, strict=True)]
        results = jax.linear_transpose(lambda *x: list(function(*x)), *types)(given)
    else:
        results = jax.device_put(transpose(*map(np.asarray, given)))
    return [x if want else None for x, want in zip(results, wanted, strict=True)]


def _batch(inputs: Sequence[Array], axes: Sequence[int | None], **params: Any) -> Any:
    return jax.vmap(params["function"], tuple(axes))(*inputs), [0] * len(params["types"])


_linear = Primitive("linear_with_concrete_transpose")
_linear.multiple_results = True
_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *_, types, **__: list(types))
ad.deflinear2(_linear, _transpose)
teach_vmap(_linear, _batch)
teach_lowering(_linear, _evaluate)
