"""A checked graph, and how to linearise it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrot._calling.context import is_traced
from jaxrot._compiler.sharding import varying
from jaxrot._solver.analysis import linear_solver
from jaxrot._solver.levenberg import FIRST_DAMPING, Linearisation
from jaxrot._solver.linear import LinearSolver
from jaxrot._solver.machine import DEVICE, Flags, Floats, Integers, Machine, magnitude
from jaxrot._solver.manifold import Ordinary, magnitudes
from jaxrot._solver.plan import Plan
from jaxrot._solver.system import System, Term
from jaxrot.factorgraph._items import (
    Item,
    item_curvature,
    item_error,
    item_gradient,
    item_is_padding,
    linearise_item,
    matrix_entries,
    without_padding,
)
from jaxrot.factorgraph._layout import Layout
from jaxrot.factorgraph._mapping import over_items
from jaxrot.factorgraph._residual import Residual
from jaxrot.group import Group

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
    """(m, d, d), unless the residual has one for all."""
    priority: Floats | None
    """(m,), as in `Loss`."""
    names: tuple[str, ...] = field(metadata=_STATIC)
    position: int = field(metadata=_STATIC)
    """In `graph.factors`."""

    @property
    def label(self) -> str:
        return f"graph.factors[{self.position}]"


def _plus(pair: tuple[Array, Array], space: Any) -> Any:
    return space.plus(*pair)


def _link(pair: tuple[Array, Array], group: Any) -> Any:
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
    layout: Layout = field(metadata=_STATIC)
    dtype: np.dtype[Any] = field(metadata=_STATIC)
    """That of the results."""
    working: np.dtype[Any] = field(metadata=_STATIC)
    machine: Machine = field(default=DEVICE, metadata=_STATIC)
    mesh: Mesh | None = field(default=None, metadata=_STATIC)
    solver: LinearSolver = None  # type: ignore[assignment]

    @property
    def blocks(self) -> list[Integers]:
        """For each factor, the blocks (m, k) of the unknowns that its items depend on."""

        def of(factor: CheckedFactor) -> Any:
            parts = list(map(self.layout.blocks_of, factor.names, factor.indices))
            return (DEVICE.xp if is_traced(parts) else np).concatenate(parts, axis=1)

        return list(map(of, self.factors))

    def analysed(self, method: str | Plan) -> Self:
        layout = self.layout
        solver = linear_solver(method, layout.blocks, layout.block, self.blocks, self.machine)
        return replace(self, solver=solver)

    def on_every_shard(self) -> Self:
        """Inside `shard_map`, with the arrays typed as the residuals were traced for."""
        mark = partial(varying, everywhere=True)
        factors = [replace(x, args=mark(x.args)) for x in self.factors]
        return replace(self, factors=factors, given=mark(self.given))

    @property
    def params(self) -> Params:
        """`given`, in the working dtype."""
        return {name: x.astype(self.working) for name, x in self.given.items()}

    @property
    def first_damping(self) -> float:
        """None for chains, whose soft modes it would hold back, nor for priors alone."""
        has_chains = any(len(set(x.names)) < len(x.names) for x in self.factors)
        is_regular = all(x.residual.jacobians is not None for x in self.factors)
        return 0.0 if has_chains or is_regular else FIRST_DAMPING

    @property
    def is_graduated(self) -> bool:
        return any(x.residual.loss.softness is not None for x in self.factors)

    def softened(self, softness: Floats) -> Self:
        """With a surrogate in place of each truncated loss."""

        def of(factor: CheckedFactor) -> CheckedFactor:
            if (loss := factor.residual.loss).softness is None:
                return factor
            loss = replace(loss, softness=softness)
            return replace(factor, residual=replace(factor.residual, loss=loss))

        return replace(self, factors=list(map(of, self.factors)))

    def cost_and_worst(self, params: Params) -> tuple[Floats, Floats]:
        """The cost, and the largest s·priority/c² under a truncated loss."""
        xp, (squares, cost) = self.machine.xp, replace(self, given=params).errors()
        worst = 0 * cost
        for factor, s in zip(self.factors, squares, strict=True):
            if (loss := factor.residual.loss).softness is not None:
                priority = 1 if factor.priority is None else factor.priority
                s = s * xp.where(priority == np.inf, 0, priority) / loss.scale**2
                worst = xp.maximum(worst, s.max().astype(cost.dtype))
        return cost, worst

    def hold(self, params: Params) -> Params:
        """Fixed variables keep their values exactly."""

        def choose(free: Flags, a: Floats, b: Floats) -> Any:
            return self.machine.xp.where(free.reshape(-1, *[1] * (a.ndim - 1)), a, b)

        return {name: choose(self.free[name], params[name], x) for name, x in self.params.items()}

    def plus(self, params: Params, step: Floats) -> Params:
        moved: Params
        tangents, moved = self.layout.unpack(step), {}
        for name, space in self.spaces:
            g, v = params[name], tangents[name]
            if space is Ordinary:
                moved[name] = g + v
            else:
                moved[name] = over_items(self.machine, _plus, (), (g, v), space) if len(g) else g
        return self.hold(moved)

    def items(self, factor: CheckedFactor, params: Params) -> Item:
        picks = list(zip(factor.names, factor.indices, strict=True))
        take = self.machine.xp.take
        variables = [take(params[name], index, axis=0, mode="clip") for name, index in picks]
        free = [take(self.free[name], index, mode="clip") for name, index in picks]
        return Item(variables, free, factor.args, factor.information, factor.priority)

    def mapped(self, function: Callable[..., Any], *options: object) -> Callable[..., Any]:
        """A function of a residual and one item, for a residual and many."""

        def over(residual: Residual, items: Item) -> Any:
            run = partial(over_items, mesh=self.mesh, entries=matrix_entries(residual, items))
            return run(self.machine, function, (residual,), items, *options)

        return over

    def each(self, params: Params, function: Callable[..., Any], *options: object) -> list[Any]:
        mapped = self.mapped(function, *options)
        return [mapped(x.residual, self.items(x, params)) for x in self.factors]

    def _total(self, costs: list[Floats]) -> Floats:
        zero = self.machine.xp.zeros((), self.working)
        return self.machine.nan_unless(self.is_valid, sum((x.sum() for x in costs), zero))

    def _system(self, terms: list[Any], links: Floats | None = None) -> System:
        return System(terms, self.layout.blocks, self.layout.block, self.machine, links)

    def errors(self) -> tuple[list[Floats], Floats]:
        """rᵀΛr for each factor's items, and the cost."""
        squares, costs = [], []
        for factor in self.factors:
            inputs = factor.residual, self.items(factor, self.params)
            if self.machine is DEVICE:  # Padding must be found first, or its NaN enters a gradient.
                is_padding = self.mapped(item_is_padding)(*jax.lax.stop_gradient(inputs))
                square, cost = without_padding(self.mapped(item_error), *inputs, is_padding)
            else:  # Where nothing is differentiated.
                square, cost = self.mapped(item_error)(*inputs)
                if np.isnan(square).any():
                    is_padding = self.mapped(item_is_padding)(*inputs)
                    square, cost = np.where(is_padding, 0, [square, cost])
            squares.append(self.machine.nan_unless(self.is_valid, square))
            costs.append(cost)
        return squares, self._total(costs)

    def linearise(self, params: Params) -> Linearisation:
        parts = self.each(params, linearise_item, self.layout.block)
        terms = [
            Term(blocks, x.J, x.J if x.WJ is None else x.WJ, x.bend)
            for blocks, x in zip(self.blocks, parts, strict=True)
        ]
        # Only the preconditioner of conjugate gradients needs the links.
        system = self._system(terms, None if self.solver.is_direct else self._links(params))
        return Linearisation(
            cost=self._total([x.cost for x in parts]),
            gradient=system.scatter([x.gradient for x in parts])[:, 0],
            system=system,
            diagonal=magnitude(system.scatter([x.diagonal for x in parts])[:, 0]),
            magnitudes=self._magnitudes(params),
            padding=[x.is_padding for x in parts],
        )

    def curvature(self, params: Params, exact: bool = False) -> list[Floats | None]:
        mapped = self.mapped(item_curvature, self.layout.block)

        def of(factor: CheckedFactor) -> Any:
            if factor.residual.jacobians is not None and not exact:
                return None  # Their Jacobians never lose rank.
            try:
                S = mapped(factor.residual, self.items(factor, params))
            except (TypeError, ValueError, NotImplementedError):  # It has no second derivative.
                if exact:
                    raise
                return None
            return S if exact else self.machine.xp.where(self.machine.xp.isfinite(S), S, 0)

        return list(map(of, self.factors))

    def cost_and_gradient(self, params: Params, padding: list[Flags]) -> tuple[Floats, Floats]:
        """As `linearise` has them, in a form that can be differentiated."""
        mapped = self.mapped(item_gradient, self.layout.block)
        parts = [
            without_padding(mapped, factor.residual, self.items(factor, params), is_padding)
            for factor, is_padding in zip(self.factors, padding, strict=True)
        ]
        gradient = self._system([(x,) for x in self.blocks]).scatter([x for _, x in parts])
        return self._total([x for x, _ in parts]), gradient[:, 0]

    def _magnitudes(self, params: Params) -> Floats:
        spaces = dict(self.spaces)
        sizes = {
            name: magnitudes(self.machine, spaces[name], params[name], (p.length, *p.shape))
            for name, p in self.layout.places
        }
        flat = self.layout.pack(self.machine, sizes)
        finite: Floats = self.machine.xp.where(flat < np.inf, flat, 0)  # Padding may be NaN.
        return finite

    def _links(self, params: Params) -> Floats:
        """Neighbours in a group move as one by the adjoint, and all else by the identity."""
        xp, b, links = self.machine.xp, self.layout.block, []
        for (name, space), (_, place) in zip(self.spaces, self.layout.places, strict=True):
            g, count = params[name], place.length * place.blocks
            if isinstance(space, Group) and place.shape == (b,) and count:
                links.append(
                    over_items(self.machine, _link, (), (g, xp.roll(g, -1, axis=0)), space)
                )
            else:
                links.append(xp.broadcast_to(xp.eye(b, dtype=g.dtype), (count, b, b)))
        joined: Floats = xp.nan_to_num(xp.concatenate(links))
        return joined
