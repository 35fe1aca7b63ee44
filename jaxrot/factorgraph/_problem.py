"""A checked graph, placed on a backend, as a least-squares problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot._backend import (
    DEVICE,
    HOST,
    Backend,
    Flags,
    Floats,
    Integers,
    magnitude,
    one_blas_thread,
    over_items,
)
from jaxrot._calling.arrays import Tree
from jaxrot._compiler.context import is_eager, values_of
from jaxrot._compiler.programs.float64 import FLOAT64, run_in, unpacked, working_in
from jaxrot._compiler.programs.sharding import varying
from jaxrot._least_squares.algebra import expanded_plus
from jaxrot._least_squares.derivative import Weights
from jaxrot._least_squares.levenberg import FIRST_DAMPING
from jaxrot._least_squares.manifold import ORDINARY, Space, group_of, magnitudes, tangent_shape
from jaxrot._least_squares.problem import Linearisation, probe_lengths, slopes
from jaxrot._least_squares.start import polished
from jaxrot._sparse.analysis import is_iterative, linear_solver
from jaxrot._sparse.linear import Damped, LinearSolver
from jaxrot._sparse.system import Jacobians, System
from jaxrot.factorgraph._checked import STATIC, CheckedFactor, CheckedGraph, Params, on_every_shard
from jaxrot.factorgraph._items import (
    Item,
    item_curvature,
    item_error,
    items_pulled_back,
    linearise_item,
    matrix_entries,
    plus,
    without_padding,
)
from jaxrot.factorgraph._residual import Residual
from jaxrot.group import Group

T = TypeVar("T")
_MOST_COPIES = 2048  # Of items, at a time. A small factor takes all its steps at once.
_LINEARISATIONS_IN_A_STEP = 3  # By time, in a bundle adjustment.


class _Notes(NamedTuple):
    """For each factor, these fields of its `Linearised` items."""

    is_padding: list[Flags]
    loss_curvature: list[Floats | None]
    force: list[Floats]
    gradient: list[Floats]


def _transport(pair: tuple[Array, Array], group: Group) -> Floats:
    return group.adjoint(group.compose(group.inverse(pair[1]), pair[0]))


def _of_step(pair: tuple[Array, Array], space: Space) -> Array:
    g, cotangent = pair
    zero = varying(jnp.zeros(tangent_shape(space, g.shape), g.dtype), g)
    return jnp.ravel(jax.vjp(partial(expanded_plus, space, g, order=1), zero)[1](cotangent)[0])


def _turns(items: int, columns: int) -> int:
    """In how many equal parts a factor's columns are moved."""
    divisors = (k for k in range(1, columns + 1) if columns % k == 0)
    return next((k for k in divisors if items * columns <= k * _MOST_COPIES), columns)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GraphProblem(CheckedGraph):
    """The protocols explain its methods."""

    backend: Backend = field(metadata=STATIC)
    solver: LinearSolver

    @property
    def eps(self) -> float:
        each = (x.residual.value.eps for x in self.factors)
        return max([float(np.finfo(self.working).eps), *each])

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
        return self.backend.xp.where(free, a, b)

    def hold(self, params: Params) -> Params:
        return {name: self.where_free(name, params[name], x) for name, x in self.params.items()}

    def each_variable(self, function: Callable[..., Floats], a: Params, b: Params) -> Params:
        """`function((a, b), space)` for the variables that have a group."""
        return {
            name: over_items(self.backend, function, (), (a[name], b[name]), space)
            for name, space in self.spaces
            if space is not ORDINARY and len(a[name])
        }

    def polished(self, params: Params) -> Params:
        """Exactly on their groups. What rounding leaves would seem to hold a gauge."""
        return {name: polished(self.backend, space, params[name]) for name, space in self.spaces}

    def _first(self, params: Params) -> Params | None:
        """Where the Jacobians are taken, if that is not at the parameters."""
        if self.keeps_first is None:
            return None
        first = self.polished(self.first_estimates(params))
        return self.backend.select(self.keeps_first, first, params)

    def plus(self, params: Params, step: Floats) -> Params:
        tangents = self.layout.unpack(step)
        added = {name: params[name] + tangents[name] for name, x in self.spaces if x is ORDINARY}
        return self.hold(params | added | self.each_variable(plus, params, tangents))

    def _magnitudes(self, params: Params) -> Floats:
        spaces = dict(self.spaces)
        sizes = {
            name: magnitudes(self.backend, spaces[name], params[name], (p.length, *p.shape))
            for name, p in self.layout.places
        }
        flat = self.layout.pack(self.backend, sizes)
        return self.backend.xp.where(flat < np.inf, flat, 0)  # Padding may be NaN.

    def _transports(self, params: Params) -> Floats:
        """Neighbours in a group move as one by the adjoint, and all else by the identity."""
        xp, b, parts = self.backend.xp, self.layout.block, []
        for (name, space), (_, place) in zip(self.spaces, self.layout.places, strict=True):
            g, count = params[name], place.length * place.blocks
            if isinstance(group_of(space), Group) and place.shape == (b,) and count:
                pairs = g, xp.roll(g, -1, axis=0)
                parts.append(over_items(self.backend, _transport, (), pairs, space))
            else:
                parts.append(xp.broadcast_to(xp.eye(b, dtype=g.dtype), (count, b, b)))
        return xp.nan_to_num(xp.concatenate(parts))

    # The items.

    def items(self, factor: CheckedFactor, params: Params, first: Params | None = None) -> Item:
        xp, picks = self.backend.xp, list(zip(factor.names, factor.indices, strict=True))

        def taken(arrays: Tree) -> Tree:
            return [xp.take(arrays[name], index, axis=0, mode="clip") for name, index in picks]

        if (information := factor.information) is not None:
            information = xp.broadcast_to(information, (len(picks[0][1]), *information.shape[1:]))
        item = Item(taken(params), taken(self.free), factor.args, information, factor.priority)
        return item if first is None else item._replace(first=taken(first))

    def all_items(self, params: Params, at: Linearisation | None = None) -> list[Item]:
        """With the values of the residuals taken from `at`, if there is one."""
        known = [None] * len(self.factors) if at is None else at.residuals
        return [
            self.items(x, params)._replace(r=r) for x, r in zip(self.factors, known, strict=True)
        ]

    def over(self, function: Callable[..., T], residual: Residual, items: Item) -> T:
        """A function of one item, for all of these."""
        entries = matrix_entries(residual, items)
        return over_items(
            self.backend, function, (residual,), items, mesh=self.mesh, entries=entries
        )

    def mapped(
        self, function: Callable[..., T], items: list[Item], padding: list[Flags] | None = None
    ) -> list[T]:
        """A function of one item, for each factor's. Its derivative needs the `padding`."""
        over = partial(self.over, function)
        inputs = [(x.residual, own) for x, own in zip(self.factors, items, strict=True)]
        if padding is None:
            return [over(*x) for x in inputs]
        pairs = zip(inputs, padding, strict=True)
        return [without_padding(self.backend, over, *x, mask) for x, mask in pairs]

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

            def find(_: Flags) -> Flags:
                items = constant.items(factor, constant.params)
                return constant.over(item_error, factor.residual, items).is_padding

            has_zeros = (factor.information == 0).all(axis=(1, 2)).any()
            return self.backend.when(has_zeros, find, varying(none, constant.given))

        return list(map(of, constant.factors))

    def errors(self) -> tuple[list[Floats], Floats]:
        """rᵀΛr for each factor's items, and the cost."""
        parts = self.mapped(item_error, self.all_items(self.params), self.padding())
        squares = [self.backend.nan_unless(self.is_valid, x.square) for x in parts]
        return squares, self._total([x.cost for x in parts])

    # The iteration.

    def linearise(
        self, params: Params, padding: list[Flags] | None = None, items: list[Item] | None = None
    ) -> Linearisation:
        first = None if items else self._first(params)
        items = items or [self.items(x, params, first) for x in self.factors]
        parts = self.mapped(linearise_item, items, padding)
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
            is_approximate=self.keeps_first,
            notes=_Notes(*([getattr(x, name) for x in parts] for name in _Notes._fields)),
        )

    @property
    def curvature_price(self) -> int:
        sizes = {name: math.prod(place.shape) for name, place in self.layout.places}
        curved = (x for x in self.factors if not x.residual.is_regular)
        turns = [_turns(len(x.indices[0]), sum(sizes[name] for name in x.names)) for x in curved]
        return max(turns, default=1) * 2 // _LINEARISATIONS_IN_A_STEP

    def rough_curvature(self, params: Params, at: Linearisation, diagonal: Floats) -> list[Any]:
        xp = self.backend.xp
        lengths = probe_lengths(xp, at, diagonal, self.eps).reshape(self.layout.blocks, -1)

        def of(factor: CheckedFactor, blocks: Integers, force: Floats, gradient: Floats) -> Any:
            if factor.residual.is_regular:
                return None
            own = self._of_items(factor, blocks, lengths)
            S = self._by_differences(factor, params, own, force, gradient)
            # A Jacobian at a first estimate does not change with its variable.
            return S if self.keeps_first is None else xp.where(self.keeps_first, 0, S)

        parts = map(of, self.factors, self.blocks, at.notes.force, at.notes.gradient)
        return self._completed(at, list(parts))

    def _of_items(self, factor: CheckedFactor, blocks: Integers, x: Floats) -> Floats:
        """Each item's part (m, n) of a vector (blocks, block)."""
        own = self.backend.xp.take(x, blocks, axis=0, mode="clip").reshape(len(blocks), -1)
        return self.layout.unpadded(factor.names, own)

    def _by_differences(
        self,
        factor: CheckedFactor,
        params: Params,
        lengths: Floats,
        force: Floats,
        gradient: Floats,
    ) -> Floats:
        """The slopes (m, n, n) of Jᵀf, which is `gradient` before any step, with f held."""
        backend, xp, (m, n) = self.backend, self.backend.xp, lengths.shape
        width = n // _turns(m, n)
        items = self.items(factor, params)
        copies, forces = jax.tree.map(lambda x: xp.concatenate([x] * 2 * width), (items, force))
        shapes = [dict(self.layout.places)[name].shape for name in factor.names]
        sizes = [math.prod(shape) for shape in shapes]
        is_free = xp.stack(items.free, axis=1)[:, np.arange(len(sizes)).repeat(sizes)]
        lengths, ends = xp.where(is_free, lengths, 0), np.cumsum(sizes)

        def moved(g: Floats, v: Floats, shape: tuple[int, ...], space: Space) -> Floats:
            v = v.reshape(len(v), *shape)
            return g + v if space is ORDINARY else over_items(backend, plus, (), (g, v), space)

        def columns(directions: Floats) -> Floats:
            steps = xp.concatenate([directions, -directions])[:, None] * lengths[None]
            parts = xp.split(steps.reshape(-1, n), ends[:-1], axis=1)
            variables = list(map(moved, copies.variables, parts, shapes, factor.residual.spaces))
            J = self.over(linearise_item, factor.residual, copies._replace(variables=variables)).J
            ahead, behind = backend.matmul(forces[:, None], J).reshape(2, width, m, n)
            return slopes(
                xp, behind, gradient[None], ahead, steps[:width].sum(axis=2, keepdims=True)
            )

        units = np.eye(n, dtype=lengths.dtype).reshape(-1, width, n)
        S = backend.map(columns, units).reshape(n, m, n).swapaxes(0, 1)
        # On a group the slopes also have a skew part, from the Lie bracket.
        return (S + S.mT) / 2

    def _completed(self, at: Linearisation, of_residuals: list[Any]) -> list[Any]:
        """With the curvature of the loss, and in whole blocks."""

        def of(
            factor: CheckedFactor, S: Floats | None, curvature: Floats | None, g: Floats
        ) -> Floats | None:
            if curvature is not None:
                outer = curvature[:, None, None] * g[:, :, None] * g[:, None]
                S = outer if S is None else S + outer
            padded = partial(self.layout.padded, self.backend, factor.names)
            return None if S is None else padded(padded(S).mT).mT

        notes = at.notes
        return list(map(of, self.factors, of_residuals, notes.loss_curvature, notes.gradient))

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

    def on_active_bounds(self, params: Params) -> Self:
        return self

    def curvature(self, params: Params, at: Linearisation) -> list[Any]:
        return self._completed(at, self.mapped(item_curvature, self.all_items(params, at)))

    def invert(self, matrix: Damped, factor: Tree, rhs: Floats) -> Floats:
        return matrix.solve_exactly(factor, rhs[:, None], is_lenient=True)[:, 0]

    def gradient(self, params: Params, at: Linearisation) -> Floats:
        return self.linearise(params, at.notes.is_padding, self.all_items(params, at)).gradient

    def to_tangent(self, params: Params, cotangent: Params) -> Floats:
        free = {name: self.where_free(name, x, 0) for name, x in cotangent.items()}
        params = jax.tree.map(self.backend.xp.nan_to_num, params)  # Padding may be NaN.
        return self.layout.pack(self.backend, free | self.each_variable(_of_step, params, free))

    def pull_back(self, wanted: Self, params: Params, at: Linearisation, weights: Weights) -> Self:
        backend, factors = self.backend, []
        given = {name: mark and weights.params[name] for name, mark in wanted.given.items()}
        adjoint = weights.gradient.reshape(self.layout.blocks, -1)
        each = self.factors, wanted.factors, self.blocks, self.all_items(params, at)
        for factor, marks, blocks, items, is_padding in zip(
            *each, at.notes.is_padding, strict=True
        ):
            variables, free = ([x[k] for k in factor.names] for x in (wanted.given, wanted.free))
            item = Item(variables, free, marks.args, marks.information, None)  # type: ignore[arg-type]
            inputs = items, is_padding, self._of_items(factor, blocks, adjoint)
            residual, item = items_pulled_back(
                backend, factor.residual, inputs, weights.cost, (marks.residual, item)
            )
            information: Any = item.information
            if information is not None and len(cast(Floats, factor.information)) == 1:
                information = information.sum(axis=0, keepdims=True)
            factors.append(
                replace(marks, residual=residual, args=item.args, information=information)
            )
            for name, index, x in zip(factor.names, factor.indices, item.variables, strict=True):
                if x is not None:
                    given[name] = given[name] + backend.segment_sum(x, index, len(params[name]))
        # The start of a free variable has no say in the optimum.
        held = {name: self.where_free(name, 0, x) for name, x in given.items() if x is not None}
        return replace(wanted, given=given | held, factors=factors)


def placed(graph: CheckedGraph, *arguments: Tree) -> GraphProblem:
    """For a stage that also takes these arguments. Nothing else decides where a stage runs.

    The host buys one thing: a graph of a new size compiles nothing. So it gets what is concrete,
    and is to be factorised in float64, wherever its arrays are. All else goes to the device.
    """
    if isinstance(graph, GraphProblem):
        return graph
    method, layout = graph.plan or graph.method, graph.layout
    items = sum(len(x.indices[0]) for x in graph.factors)
    suits_host = method is None or not is_iterative(method, items)
    is_for_host = suits_host and graph.working == FLOAT64 and is_eager(graph, arguments)
    backend = HOST if is_for_host else DEVICE
    solver: Any = None
    if method is not None and graph.factors:
        solver = linear_solver(method, layout.blocks, layout.block, graph.blocks, backend)
    return GraphProblem(**vars(replace(graph, plan=None)), backend=backend, solver=solver)


def run(graph: CheckedGraph, stage: Callable[..., T], *arguments: Tree, **options: Any) -> T:
    """`stage(problem, *arguments, **options)` where it belongs, in the working dtype."""
    problem = placed(graph, arguments)
    if problem.backend is DEVICE:
        static = {"stage": stage, "options": (*options.items(),)}
        return run_in(problem.working, _on_device, problem, arguments, **static)
    with working_in(problem.working), one_blas_thread():
        return stage(*values_of(unpacked((problem, *arguments))), **options)


def _on_device(problem: GraphProblem, arguments: Tree, stage: Callable[..., T], options: Any) -> T:
    return stage(on_every_shard(problem), *arguments, **dict(options))
