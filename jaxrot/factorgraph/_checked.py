"""A graph as the solver wants it, or an error that names the factor and the item."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import chain, compress
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxrot._backend import YES, Flags, Floats, Integers
from jaxrot._calling.arrays import as_array, common_dtype
from jaxrot._calling.context import check_mesh, concatenated, is_traced, values_of
from jaxrot._calling.errors import BadArgument, Label, located
from jaxrot._calling.shapes import not_square, refuse_symbolic
from jaxrot._compiler.retyping import Retyping
from jaxrot._compiler.sharding import varying
from jaxrot._families import POSE_GROUPS
from jaxrot._least_squares.losses import Loss
from jaxrot._least_squares.manifold import group_of, in_solver, item_shape, space_of, tangent_shape
from jaxrot._least_squares.options import checked_working_dtype, is_positive
from jaxrot._least_squares.residuals import retyping_of
from jaxrot._least_squares.start import are_poses, refuse_reflections
from jaxrot._sparse.analysis import fitted
from jaxrot._sparse.plan import Plan
from jaxrot.factorgraph._arguments import as_given, checked_name, in_range, with_arrays
from jaxrot.factorgraph._between import Between
from jaxrot.factorgraph._blocks import BlockStructure
from jaxrot.factorgraph._gaussian import Gaussian
from jaxrot.factorgraph._graph import Factor, FactorGraph
from jaxrot.factorgraph._information import semidefinite
from jaxrot.factorgraph._merging import Sources, item_count, merged
from jaxrot.factorgraph._residual import Builtin, Residual, function_of

G = TypeVar("G", bound="CheckedGraph")
Params: TypeAlias = dict[str, Floats]
STATIC = {"static": True}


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
    names: tuple[str, ...] = field(metadata=STATIC)
    sources: Sources = field(metadata=STATIC)
    priority: Floats | None = None
    """(m,), as in `Loss`."""


def _is_marginal(factor: CheckedFactor) -> bool:
    return isinstance(factor.residual.builtin, Gaussian)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CheckedGraph:
    """Data alone. Arrays that are not traced are NumPy's, and floats keep their own dtype."""

    given: Params
    free: dict[str, Flags]
    factors: list[CheckedFactor]
    is_valid: Flags
    """False if something traced was wrong, and so could not be refused."""
    plan: Plan | None
    keeps_first: Flags | None
    """Whether Jacobians are taken at the `first_estimates`. None unless it has a marginal."""
    spaces: tuple[tuple[str, Any], ...] = field(metadata=STATIC)
    layout: BlockStructure = field(metadata=STATIC)
    dtype: np.dtype[Any] = field(metadata=STATIC)
    """That of the results."""
    working: np.dtype[Any] = field(metadata=STATIC)
    method: str | None = field(metadata=STATIC)
    """The `linear_solver` that was asked for, or None if no system is to be solved."""
    mesh: Mesh | None = field(metadata=STATIC)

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

    def first_estimates(self, params: Params) -> Params:
        """`params`, with the origins for the variables that a marginal reads. See `_window`."""
        first = dict(params)
        for factor in filter(_is_marginal, self.factors):
            for name, origins in zip(dict.fromkeys(factor.names), factor.args[0], strict=True):
                own = [x for k, x in zip(factor.names, factor.indices, strict=True) if k == name]
                xp = jnp if is_traced(first[name], origins, own) else np
                index, dtype = xp.stack(own, axis=1).ravel(), xp.result_type(first[name], origins)
                x = xp.array(first[name], dtype)
                origins = origins.reshape(-1, *x.shape[1:]).astype(x.dtype)
                # One that is not finite was padding.
                is_finite = xp.isfinite(origins).all(axis=(*range(1, x.ndim),), keepdims=True)
                origins = xp.where(is_finite, origins, x[index])
                if xp is np:
                    x[index] = origins
                first[name] = x if xp is np else x.at[index].set(origins)
        return first

    def by_position(self, each: list[Any]) -> dict[int, Any]:
        """From an array over each factor's items, to its parts for the factors of the graph."""
        pairs = zip(self.factors, each, strict=True)
        return {k: part for x, items in pairs for k, part in x.sources.split(items).items()}


class Options(NamedTuple):
    """The arguments of a public function that go with its graph."""

    linear_solver: str | Plan | None = None
    working_dtype: DTypeLike | None = None
    mesh: Mesh | None = None


class Parts(NamedTuple):
    """A graph whose arrays fit each other, and are NumPy's or traced."""

    params: Params
    groups: Mapping[str, Any]
    free: dict[str, Flags]
    factors: Sequence[tuple[Factor, Sources]]
    """Merged, and with their indices in range."""
    dtype: np.dtype[Any]
    is_valid: Flags


def _params(graph: FactorGraph) -> tuple[Params, np.dtype[Any]]:
    if not isinstance(graph.params, Mapping) or not graph.params:
        raise BadArgument("graph.params", "be a dict of arrays", repr(graph.params)[:80], TypeError)
    if not isinstance(graph.groups, Mapping) or graph.groups.keys() != graph.params.keys():
        raise BadArgument(
            "graph.groups", f"be a dict with the names {list(graph.params)}", graph.groups
        )
    refuse_symbolic("graph", graph)
    params, dtypes = {}, []
    for name in sorted(graph.params):  # As `jit` orders a dict, so that a plan fits either way.
        argument, group = f"graph.params[{name!r}]", graph.groups[name]
        x, typed = as_array(argument, graph.params[name])
        params[name], space = as_given(argument, x), space_of(group)
        dtypes += [x.dtype] * typed
        item = x.shape[1:] if group is None else item_shape(space, x.shape)
        if x.ndim == 0 or x.shape[1:] != item:
            expected = f"have shape {('count', *item)}".replace("'", "")
            raise BadArgument(argument, expected, not_square(x.shape))
    return params, common_dtype(dtypes)


def _free(graph: FactorGraph, params: Params) -> dict[str, Flags]:
    free: dict[str, Flags] = {name: np.ones(len(x), bool) for name, x in params.items()}
    for name, mask in (graph.fixed or {}).items():
        checked_name("graph.fixed", name, params)
        mask = as_given("graph.fixed", mask)
        if mask.dtype != bool or mask.shape != free[name].shape:
            got = f"{mask.dtype} of shape {mask.shape}"
            raise BadArgument(
                f"graph.fixed[{name!r}]", f"be a mask of shape {free[name].shape}", got
            )
        free[name] = ~mask
    return free


def _information(label: Label, information: Any, m: int, d: int) -> Floats | None:
    if information is None:
        return None
    if information.shape not in ((d, d), (m, d, d)):
        expected = f"have shape {(m, d, d)} or {(d, d)}"
        raise BadArgument(located(label, 0)[0], expected, information.shape)
    return semidefinite(label, information[None] if information.ndim == 2 else information)


def _factor(
    factor: Factor,
    sources: Sources,
    params: Params,
    spaces: dict[str, Any],
    retyping: Retyping,
    aliases: Mapping[str, str],
) -> tuple[CheckedFactor, Flags]:
    """With whether its traced parts are valid."""

    def of(part: str) -> Label:
        return partial(sources.label, part, aliases)

    label, function, args = f"graph.factors[{sources.positions[0]}]", factor.residual, factor.args
    names, indices = zip(*factor.variables, strict=True)
    group = group_of(spaces[names[0]])
    if isinstance(function, Between) and function.group is not group:
        raise BadArgument(label, f"have the group of {names[0]!r}", function.group)
    items = [params[name] for name in names], list(args)
    value = function_of(label, function, factor.shared, items, retyping)
    d = value.size
    information = _information(of(".information"), factor.information, item_count(factor), d)
    loss = Loss.of(factor.loss, d, retyping.target, located(of(".loss"), 0)[0])
    is_valid = is_positive(values_of(loss.scale))
    if isinstance(function, Between) and group in POSE_GROUPS:
        is_valid = is_valid & are_poses(of(".args[0]"), args[0], information)
    if isinstance(function, Between):
        refuse_reflections(of(".args[0]"), group, args[0], information)
    builtin = function if isinstance(function, Builtin) else None
    residual = Residual(value, loss, tuple(map(spaces.get, names)), builtin)
    return CheckedFactor(residual, list(indices), list(args), information, names, sources), is_valid


def _with_plan(graph: CheckedGraph, plan: Plan) -> CheckedGraph:
    """A plan has a part for each of the graph's factors that has items."""
    groups = [list(compress(*x.sources)) for x in graph.factors]
    ranks = {position: k for k, position in enumerate(sorted(chain(*groups)))}
    groups = [[ranks[position] for position in x] for x in groups]
    plan, fits = fitted(plan, graph.layout.blocks, graph.blocks, groups)
    return replace(graph, plan=plan, is_valid=graph.is_valid & fits)


def on_every_shard(graph: G) -> G:
    """Inside `shard_map`, with its traced arrays varying, but for those that a residual reads."""

    def mark(x: Any) -> Any:
        is_own = is_traced(x) and not isinstance(x, Residual)
        return varying(x, everywhere=True) if is_own else x

    if not jax.sharding.get_abstract_mesh().manual_axes:
        return graph
    marked: G = jax.tree.map(mark, graph, is_leaf=lambda x: isinstance(x, Residual))
    return marked


def assembled(parts: Parts, options: Options, aliases: Mapping[str, str]) -> CheckedGraph:
    """`aliases` has the names by which the caller knows parts of the graph, for the errors."""
    (method, working_dtype, mesh), params = options, parts.params
    check_mesh(mesh)
    retyping = retyping_of(parts.dtype, working := checked_working_dtype(working_dtype))
    spaces = {name: in_solver(space_of(parts.groups[name]), retyping) for name in params}
    pairs = [_factor(*x, params, spaces, retyping, aliases) for x in parts.factors]
    factors = [x for x, _ in pairs if len(x.indices[0])]
    layout = BlockStructure.of(
        {name: (len(x), *tangent_shape(spaces[name], x.shape[1:])) for name, x in params.items()},
        [(len(x.indices[0]), x.names) for x in factors],
    )
    is_valid = reduce(operator.and_, (x for _, x in pairs), parts.is_valid)
    graph = CheckedGraph(
        given=params, free=parts.free, factors=factors, is_valid=is_valid, plan=None,
        keeps_first=YES if any(map(_is_marginal, factors)) else None, spaces=tuple(spaces.items()),
        layout=layout, dtype=parts.dtype, working=working, mesh=mesh,
        method="direct" if isinstance(method, Plan) else method,
    )  # fmt: skip
    return on_every_shard(_with_plan(graph, method) if isinstance(method, Plan) else graph)


def checked(graph: FactorGraph, options: Options = Options()) -> CheckedGraph:  # noqa: B008
    if not isinstance(graph, FactorGraph):
        raise BadArgument("graph", "be a FactorGraph", type(graph).__name__, TypeError)
    (params, dtype), factors, is_valid = _params(graph), [], YES
    for factor, sources in merged([with_arrays(k, x, params) for k, x in enumerate(graph.factors)]):
        variables: list[tuple[str, Any]] = []
        for k, (name, given) in enumerate(factor.variables):
            label = partial(sources.label, f".variables[{k}]", {})
            index, fits = in_range(label, given, len(params[name]))
            variables.append((name, index))
            is_valid = is_valid & fits
        factors.append((replace(factor, variables=variables), sources))
    parts = Parts(params, graph.groups, _free(graph, params), factors, dtype, is_valid)
    return assembled(parts, options, {})


class SpecialGraph:
    """A kind of graph with a form of its own, which can be written and has covariances."""

    def _as_given(self, options: Options) -> CheckedGraph:
        raise NotImplementedError

    def _as_solved(self, options: Options) -> CheckedGraph:
        """With the variables held that its solver holds."""
        raise NotImplementedError
