"""What users build."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax

from jaxrot._calling.arrays import ArrayLike
from jaxrot._calling.exports import HoldsGroups, exportable
from jaxrot._families import AnyGroup
from jaxrot._least_squares.losses import LossName


@dataclass(frozen=True, eq=False)
class Factor:
    """One residual function r, applied to m items. It is a pytree.

    Each item has its own variables and arguments, and adds ½ c²ρ(rᵀΛr/c²) to the cost.

    Attributes:
        residual: Called as `residual(*variables, *args, *shared)` for one item.
        variables: Pairs (name, indices), with indices of shape (m,) or one index for all.
        args: Arrays, or pytrees of them, with a leading axis m.
        shared: Further arguments that are the same for all items.
        information: Λ, of shape (m, d, d) or (d, d). By default the identity. It must be symmetric
            and positive semi-definite, to rounding. An item whose Λ is zero is ignored, even if its
            residual is NaN.
        loss: ρ, spelled as in `optim.least_squares`. By default c is √d, and for
            `"truncated"` c² is the 99% point of χ² with d degrees of freedom.
    """

    residual: Callable[..., Any]
    variables: Sequence[tuple[str, ArrayLike]]
    args: Sequence[Any] = ()
    shared: Sequence[Any] = ()
    information: ArrayLike | None = None
    loss: LossName = None


@dataclass(frozen=True, eq=False)
class FactorGraph(HoldsGroups):
    """Variables, and the factors between them. It is a pytree, changed with `dataclasses.replace`.

    Attributes:
        params: For each name, an array with one leading axis over its variables.
        groups: For each name its group module, or `None` for ordinary arrays.
        factors: The factors.
        fixed: For some names, a mask of the variables that must not move.
    """

    params: Mapping[str, Any]
    groups: Mapping[str, AnyGroup]
    factors: Sequence[Factor]
    fixed: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class _OfClass:
    """A residual that is a named tuple. By itself it would equal those of other classes."""

    residual: Any
    cls: type


def _keyed(**children: Any) -> list[tuple[Any, Any]]:
    return [(jax.tree_util.GetAttrKey(name), child) for name, child in children.items()]


def _flatten_factor(factor: Factor) -> tuple[list[tuple[Any, Any]], Hashable]:
    residual, variables, args, shared, information, loss = vars(factor).values()
    indices, names = [index for _, index in variables], tuple(name for name, _ in variables)
    # A scale that is an array is a leaf. A plain number is part of the structure.
    has_array = isinstance(loss, tuple) and len(loss) == 2 and not isinstance(loss[1], Real)
    loss, scale = ((loss[0],), loss[1]) if has_array else (loss, None)
    arrays = {"args": args, "shared": shared, "information": information, "loss": scale}
    residual = _OfClass(residual, type(residual)) if isinstance(residual, tuple) else residual
    return _keyed(variables=indices, **arrays), (residual, names, loss, has_array)


def _unflatten_factor(static: Any, children: Iterable[Any]) -> Factor:
    (residual, names, loss, has_array), (indices, args, shared, information, scale) = (
        static,
        children,
    )
    loss = (*loss, scale) if has_array else loss
    residual = residual.residual if isinstance(residual, _OfClass) else residual
    return Factor(residual, list(zip(names, indices, strict=True)), args, shared, information, loss)


def _flatten_graph(graph: FactorGraph) -> tuple[list[tuple[Any, Any]], Any]:
    children = _keyed(params=graph.params, factors=graph.factors, fixed=graph.fixed)
    return children, tuple(sorted(graph.groups.items()))


def _unflatten_graph(groups: Any, children: Iterable[Any]) -> FactorGraph:
    params, factors, fixed = children
    return FactorGraph(params, dict(groups), factors, fixed)


jax.tree_util.register_pytree_with_keys(Factor, _flatten_factor, _unflatten_factor)
jax.tree_util.register_pytree_with_keys(FactorGraph, _flatten_graph, _unflatten_graph)
exportable(Factor)
exportable(FactorGraph)
