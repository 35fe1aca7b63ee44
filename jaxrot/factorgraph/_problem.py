"""A checked graph as a least-squares problem. The protocols explain its methods."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrot._backend import Backend, Flags, Floats, Integers, magnitude, over_items
from jaxrot._calling.context import concatenated, values_of
from jaxrot._compiler.sharding import varying
from jaxrot._least_squares.damping import FIRST_DAMPING
from jaxrot._least_squares.manifold import Ordinary, magnitudes
from jaxrot._least_squares.problem import Linearisation
from jaxrot._sparse.linear import Damped, LinearSolver
from jaxrot._sparse.plan import Plan
from jaxrot._sparse.system import Jacobians, System
from jaxrot.factorgraph import _curvature, _placement, _pull_back
from jaxrot.factorgraph._blocks import BlockStructure
from jaxrot.factorgraph._items import (
    Item,
    item_error,
    linearise_item,
    matrix_entries,
    plus,
    without_padding,
)
from jaxrot.factorgraph._merging import Sources
from jaxrot.factorgraph._residual import Residual
from jaxrot.group import Group

T = TypeVar("T")
Params = dict[str, Floats]
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CheckedFactor:
    """It has at least one item."""

    residual: Residual
    indices: list[Integers]
    """(m,) for each variable of an item."""
    args: Any
    information: Floats | None
    """(m, d, d), or (1, d, d) for all."""
    names: tuple[str, ...] = field(metadata=_STATIC)
    sources: Sources = field(metadata=_STATIC)
    priority: Floats | None = None
    """(m,), as in `Loss`."""
    r: Floats | None = None
    """(m, d), as in `Item`."""


class _Notes(NamedTuple):
    """For each factor, these fields of its `Linearised` items."""

    is_padding: list[Flags]
    loss_curvature: list[Floats | None]
    force: list[Floats]
    gradient: list[Floats]


def _transport(pair: tuple[Array, Array], group: Any) -> Any:
    return group.adjoint(group.compose(group.inverse(pair[1]), pair[0]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GraphProblem:
    """Arrays that are not traced are NumPy's. Floats are converted where they are used."""

    given: Params
    free: dict[str, Flags]
    factors: list[CheckedFactor]
    is_valid: Flags
    """False if something traced was wrong, and so could not be refused."""
    spaces: tuple[tuple[str, Any], ...] = field(metadata=_STATIC)
    layout: BlockStructure = field(metadata=_STATIC)
    dtype: np.dtype[Any] = field(metadata=_STATIC)
    """That of the results."""
    working: np.dtype[Any] = field(metadata=_STATIC)
    method: str | None = field(metadata=_STATIC)
    """The `linear_solver` that was asked for, or None if no system is to be solved."""
    mesh: Mesh | None = field(metadata=_STATIC)
    plan: Plan | None = None
    # `placed` decides these two.
    backend: Backend = field(default=None, metadata=_STATIC)  # type: ignore[assignment]
    solver: LinearSolver = None  # type: ignore[assignment]

    run = _placement.run

    @property
    def blocks(self) -> list[Integers]:
        """For each factor, the blocks (m, k) of the unknowns that its items depend on."""

        def of(factor: CheckedFactor) -> Any:
            parts = list(map(self.layout.blocks_of, factor.names, factor.indices))
            return concatenated(parts, axis=1)

        return list(map(of, self.factors))

    @property
    def params(self) -> Params:
        """`given`, in the working dtype."""
        return {name: x.astype(self.working) for name, x in self.given.items()}

    @property
    def eps(self) -> float:
        narrowed = (x.residual.value.code.narrowed_eps for x in self.factors)
        return max([float(np.finfo(self.working).eps), *narrowed])

    @property
    def first_damping(self) -> float:
        """Zero for chains, whose soft modes it would hold back, and for priors alone."""
        has_chains = any(len(set(x.names)) < len(x.names) for x in self.factors)
        is_regular = all(x.residual.is_regular for x in self.factors)
        return 0.0 if has_chains or is_regular else FIRST_DAMPING

    def agreed(self, tree: T) -> T:
        return self.backend.agreed(tree, self.mesh)

    # The variables.

    def where_free(self, name: str, a: Floats | float, b: Floats | float) -> Floats:
        free = self.free[name].reshape(-1, *[1] * (self.given[name].ndim - 1))
        chosen: Floats = self.backend.xp.where(free, a, b)
        return chosen

    def hold(self, params: Params) -> Params:
        return {name: self.where_free(name, params[name], x) for name, x in self.params.items()}

    def each_variable(self, function: Callable[..., Floats], a: Params, b: Params) -> Params:
        """`function((a, b), space)` for the variables that have a group."""
        return {
            name: over_items(self.backend, function, (), (a[name], b[name]), space)
            for name, space in self.spaces
            if space is not Ordinary and len(a[name])
        }

    def plus(self, params: Params, step: Floats) -> Params:
        tangents = self.layout.unpack(step)
        added = {name: params[name] + tangents[name] for name, x in self.spaces if x is Ordinary}
        return self.hold(params | added | self.each_variable(plus, params, tangents))

    def _magnitudes(self, params: Params) -> Floats:
        spaces = dict(self.spaces)
        sizes = {
            name: magnitudes(self.backend, spaces[name], params[name], (p.length, *p.shape))
            for name, p in self.layout.places
        }
        flat = self.layout.pack(self.backend, sizes)
        finite: Floats = self.backend.xp.where(flat < np.inf, flat, 0)  # Padding may be NaN.
        return finite

    def _transports(self, params: Params) -> Floats:
        """Neighbours in a group move as one by the adjoint, and all else by the identity."""
        xp, b, parts = self.backend.xp, self.layout.block, []
        for (name, space), (_, place) in zip(self.spaces, self.layout.places, strict=True):
            g, count = params[name], place.length * place.blocks
            if isinstance(space, Group) and place.shape == (b,) and count:
                pairs = g, xp.roll(g, -1, axis=0)
                parts.append(over_items(self.backend, _transport, (), pairs, space))
            else:
                parts.append(xp.broadcast_to(xp.eye(b, dtype=g.dtype), (count, b, b)))
        joined: Floats = xp.nan_to_num(xp.concatenate(parts))
        return joined

    # The items.

    def items(self, factor: CheckedFactor, params: Params) -> Item:
        picks = list(zip(factor.names, factor.indices, strict=True))
        take = self.backend.xp.take
        variables = [take(params[name], index, axis=0, mode="clip") for name, index in picks]
        free = [take(self.free[name], index, mode="clip") for name, index in picks]
        information = factor.information
        if information is not None:
            information = self.backend.xp.broadcast_to(
                information, (len(free[0]), *information.shape[1:])
            )
        return Item(variables, free, factor.args, information, factor.priority, factor.r)

    def over(self, function: Callable[..., T], residual: Residual, items: Item) -> T:
        """A function of one item, for all of these."""
        entries = matrix_entries(residual, items)
        return over_items(
            self.backend, function, (residual,), items, mesh=self.mesh, entries=entries
        )

    def mapped(
        self, function: Callable[..., T], params: Params, padding: list[Flags] | None = None
    ) -> list[T]:
        """A function of one item, for each factor's. Its derivative needs the `padding`."""
        over = partial(self.over, function)
        inputs = [(x.residual, self.items(x, params)) for x in self.factors]
        if padding is None:
            return [over(*x) for x in inputs]
        pairs = zip(inputs, padding, strict=True)
        return [without_padding(self.backend, over, *x, mask) for x, mask in pairs]

    def by_position(self, each: list[Any]) -> dict[int, Any]:
        """From an array over each factor's items, to its parts for the factors of the graph."""
        pairs = zip(self.factors, each, strict=True)
        return {k: part for x, items in pairs for k, part in x.sources.split(items).items()}

    def only(self, factor: CheckedFactor) -> Self:
        return replace(self, factors=[factor])

    def knowing(self, at: Linearisation) -> Self:
        """With the values of the residuals taken from `at`."""
        pairs = zip(self.factors, at.residuals, strict=True)
        return replace(self, factors=[replace(factor, r=r) for factor, r in pairs])

    def _total(self, costs: list[Floats]) -> Floats:
        zero = self.backend.xp.zeros((), self.working)
        return self.backend.nan_unless(self.is_valid, sum((x.sum() for x in costs), zero))

    def padding(self) -> list[Flags]:
        """For each factor, the items that are left out at `params`."""
        constant = values_of(self)

        def of(factor: CheckedFactor) -> Flags:
            none: Flags = np.zeros(len(factor.indices[0]), bool)
            if factor.information is None:
                return none
            has_zeros = (factor.information == 0).all(axis=(1, 2)).any()
            find = partial(constant.only(factor).mapped, item_error, constant.params)
            return self.backend.when(
                has_zeros, lambda _: find()[0][2], varying(none, constant.given)
            )

        return list(map(of, constant.factors))

    def errors(self) -> tuple[list[Floats], Floats]:
        """rᵀΛr for each factor's items, and the cost."""
        parts = self.mapped(item_error, self.params, padding=self.padding())
        squares = [self.backend.nan_unless(self.is_valid, square) for square, *_ in parts]
        return squares, self._total([cost for _, cost, _ in parts])

    # The iteration.

    def linearise(self, params: Params, padding: list[Flags] | None = None) -> Linearisation:
        parts = self.mapped(linearise_item, params, padding)
        padded = [partial(self.layout.padded, self.backend, x.names) for x in self.factors]
        jacobians = [
            Jacobians(index, J := pad(x.J), J if x.WJ is None else pad(x.WJ))
            for index, pad, x in zip(self.blocks, padded, parts, strict=True)
        ]

        def summed(each: list[Floats]) -> Floats:
            return system.scatter([pad(x) for pad, x in zip(padded, each, strict=True)])[:, 0]

        transports = None if self.solver.is_direct else self._transports(params)
        system = System(jacobians, self.layout.blocks, self.layout.block, self.backend, transports)
        return Linearisation(
            self._total([x.cost for x in parts]),
            self._total([x.cost if x.capped_cost is None else x.capped_cost for x in parts]),
            [x.r for x in parts],
            summed([x.gradient for x in parts]),
            system,
            magnitude(summed([x.diagonal for x in parts])),
            self._magnitudes(params),
            notes=_Notes(*([getattr(x, name) for x in parts] for name in _Notes._fields)),
        )

    rough_curvature = _curvature.rough
    curvature_price = property(_curvature.price)

    def damped(self, hessian: Any, diagonal: Floats, shift: Floats | float = 0.0) -> Damped:
        return Damped.of(hessian, diagonal, self.solver, shift)

    @property
    def is_truncated(self) -> bool:
        return any(x.residual.loss.softness is not None for x in self.factors)

    def softened(self, softness: Floats) -> Self:
        def of(factor: CheckedFactor) -> CheckedFactor:
            if factor.residual.loss.softness is None:
                return factor
            loss = replace(factor.residual.loss, softness=softness)
            return replace(factor, residual=replace(factor.residual, loss=loss))

        return replace(self, factors=list(map(of, self.factors)))

    def cost_and_worst(self, params: Params) -> tuple[Floats, Floats]:
        xp, (squares, cost) = self.backend.xp, replace(self, given=params).errors()
        worst = 0 * cost
        for factor, s in zip(self.factors, squares, strict=True):
            if (loss := factor.residual.loss).softness is not None:
                priority = 1 if factor.priority is None else factor.priority
                s = s * xp.where(priority == np.inf, 0, priority) / loss.scale**2
                worst = xp.maximum(worst, s.max().astype(cost.dtype))
        return cost, worst

    # The derivative.

    def settled(self, params: Params) -> Self:
        return self

    def invert(self, matrix: Damped, factor: Any, rhs: Floats) -> Floats:
        return matrix.solve_exactly(factor, rhs[:, None], is_lenient=True)[:, 0]

    def gradient(self, params: Params, at: Linearisation) -> Floats:
        return self.knowing(at).linearise(params, padding=at.notes.is_padding).gradient

    curvature = _curvature.exact
    to_tangent = _pull_back.to_tangent
    pull_back = _pull_back.to_inputs
