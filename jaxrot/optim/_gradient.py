"""Gradients in the tangent."""

from collections.abc import Callable
from typing import Any

import jax

from jaxrot import son
from jaxrot._calling.arrays import as_array
from jaxrot._calling.errors import reporting
from jaxrot._least_squares.manifold import Manifold, group_of


@reporting
def value_and_grad(
    f: Callable[..., Any], groups: Any, has_aux: bool = False
) -> Callable[..., tuple[Any, Any]]:
    """As `jax.value_and_grad` in the first argument, with the gradient in the tangents.

    At the parameters g, that is the gradient of v ↦ f(plus(g, v)) at v = 0. It has the structure of
    g, and each leaf has the shape that its group's `plus` takes. `groups` is as in the module's
    help. With `has_aux`, `f` returns a pair, and so the result is ((value, aux), gradient).

    >>> from jaxrot import so3
    >>> value, gradient = value_and_grad(lambda R: R[1, 0], so3)(so3.identity())
    >>> float(value), gradient + 0
    (0.0, Array([0., 0., 1.], dtype=float32))
    """

    @reporting
    def at(params: Any, /, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        params = jax.tree.map(lambda x: as_array("params", x)[0], params)
        spaces = Manifold.of(groups, params).spaces
        # The solvers step through SO(n) by vectors, but its own `plus` takes skew matrices.
        manifold = Manifold(tuple(son if group_of(x) is son else x for x in spaces))
        value, raw = jax.value_and_grad(f, has_aux=has_aux)(params, *args, **kwargs)
        return value, manifold.pull_back(params, raw)

    return at


@reporting
def grad(f: Callable[..., Any], groups: Any, has_aux: bool = False) -> Callable[..., Any]:
    """As `jax.grad` in the first argument, with the gradient in the tangents.

    Its shapes, and `has_aux`, are as in `value_and_grad`. A step downhill from g is
    `plus(g, -rate * gradient)`.

    >>> from jaxrot import so3
    >>> grad(lambda R: so3.angle(R) ** 2 / 2, so3)(so3.about_z(0.5)).round(4) + 0
    Array([0. , 0. , 0.5], dtype=float32)
    """
    both = value_and_grad(f, groups, has_aux)

    def at(params: Any, /, *args: Any, **kwargs: Any) -> Any:
        value, gradient = both(params, *args, **kwargs)
        return (gradient, value[1]) if has_aux else gradient

    return at
