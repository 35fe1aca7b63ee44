"""What the distributions share: being a pytree of checked parameters."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp

from jaxrot._calling.arrays import ArrayLike, as_array, common_dtype
from jaxrot._calling.numerical import numerical
from jaxrot._calling.padding import Padding
from jaxrot._calling.pytrees import exportable
from jaxrot._calling.shapes import ItemShape, batch_shapes
from jaxrot._calling.unrounded import Unrounded

F = TypeVar("F", bound=Callable[..., Any])


class Distribution:
    """Subclasses list their parameters in `_items`, with the shape of one item of each."""

    _items: ClassVar[Mapping[str, ItemShape]]

    def __init__(self, **parameters: ArrayLike) -> None:
        arrays = {name: as_array(name, x) for name, x in parameters.items()}
        batch_shapes({name: x for name, (x, _) in arrays.items()}, self._items)
        dtype = common_dtype([x.dtype for x, typed in arrays.values() if typed])
        vars(self).update({name: jnp.asarray(x, dtype) for name, (x, _) in arrays.items()})

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)
        exportable(cls)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self._items], None

    @classmethod
    def _unflatten(cls, _: None, leaves: Iterable[Any]) -> Self:
        """Without the checks: transformations put all sorts of things in the leaves."""
        new = object.__new__(cls)
        vars(new).update(zip(cls._items, leaves, strict=True))
        return new

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._items)
        return f"{type(self).__name__}({parameters})"


def method(
    name: str, padding: Padding | None = None, /, **items: ItemShape | Unrounded
) -> Callable[[F], F]:
    """`numerical`, for the function behind a method. Its errors carry the method's name."""

    def decorate(function: F) -> F:
        function.__qualname__ = name
        return numerical(padding, **items)(function)

    return decorate
