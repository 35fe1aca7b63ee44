"""A graph as the solver wants it, or an error that names the factor and the item."""

import math
import operator
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial, reduce
from itertools import chain, compress
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import DTypeLike
from numpy.typing import NDArray

from jaxrot._backend import DEVICE, HOST, YES, Backend, Flags, Floats, Integers, magnitude
from jaxrot._calling.arrays import (
    AnyArray,
    ArrayLike,
    Tree,
    as_array,
    as_numbers,
    check_mesh,
    common_dtype,
    not_square,
    refuse_symbolic,
)
from jaxrot._calling.errors import BadArgument, Label, located
from jaxrot._compiler.context import concatenated, is_traced, jit, values_of
from jaxrot._compiler.derivatives.implicit import implicit
from jaxrot._compiler.programs.retyping import Retyping
from jaxrot._compiler.programs.sharding import replicated, varying
from jaxrot._families import POSE_GROUPS, AnyGroup
from jaxrot._formulas.scaling import eps
from jaxrot._kernels.linalg import is_asymmetric
from jaxrot._least_squares.losses import Loss
from jaxrot._least_squares.manifold import group_of, in_solver, item_shape, space_of, tangent_shape
from jaxrot._least_squares.problem import checked_working_dtype, is_positive
from jaxrot._least_squares.residuals import as_data, retyping_of
from jaxrot._least_squares.start import are_poses, refuse_reflections
from jaxrot._sparse.analysis import fitted
from jaxrot._sparse.plan import Plan
from jaxrot.factorgraph._factors import Between, Gaussian
from jaxrot.factorgraph._graph import Factor, FactorGraph
from jaxrot.factorgraph._merging import Sources, item_count, merged
from jaxrot.factorgraph._residual import Builtin, Residual, function_of

_LARGEST_BLOCK = 12  # Beyond this, the overhead below is too small a share to be worth saving.
_BLOCK_OVERHEAD = 20  # Finding a block takes as long as handling about this many numbers.

# At a unit diagonal. Rounding a 6×6 matrix to six digits, as files do, explains a third of this.
_DIGITS_LOST = 1e-4

G = TypeVar("G", bound="CheckedGraph")
Params: TypeAlias = dict[str, Floats]
STATIC = {"static": True}


@lru_cache(256)
def _columns(sizes: tuple[tuple[int, int], ...]) -> NDArray[np.bool_]:
    return np.concatenate([np.arange(padded) < size for size, padded in sizes])


class Place(NamedTuple):
    """The variables of one name."""

    first: int
    """The first block."""
    length: int
    blocks: int
    """For each variable."""
    shape: tuple[int, ...]
    """That of one tangent."""


class BlockStructure(NamedTuple):
    """Where each variable's step lies among the unknowns. It follows from the shapes alone.

    The unknowns are blocks of one size. A larger variable takes several blocks, and a smaller one
    is padded, so one large variable does not make the others expensive.
    """

    block: int
    blocks: int
    places: tuple[tuple[str, Place], ...]

    @classmethod
    def of(
        cls, shapes: Mapping[str, tuple[int, ...]], factors: Sequence[tuple[int, Sequence[str]]]
    ) -> "BlockStructure":
        """From each name's tangents (count, ...), and each factor's number of items and names."""

        def blocks(name: str, block: int) -> int:
            return -(-math.prod(shapes[name][1:]) // block)

        def work(block: int) -> int:
            pairs = sum(m * sum(blocks(x, block) for x in names) ** 2 for m, names in factors)
            return pairs * (block**2 + _BLOCK_OVERHEAD)

        block, places, first = min(range(1, _LARGEST_BLOCK + 1), key=work), {}, 0
        for name, (count, *shape) in shapes.items():
            places[name] = Place(first, count, blocks(name, block), tuple(shape))
            first += count * blocks(name, block)
        return cls(block, first, tuple(places.items()))

    @property
    def unknowns(self) -> int:
        """Without the padding."""
        return sum(p.length * math.prod(p.shape) for _, p in self.places)

    def blocks_of(self, name: str, index: Integers) -> Integers:
        """(m, blocks) for the variables `index` (m,)."""
        p = dict(self.places)[name]
        return p.first + p.blocks * index[:, None] + np.arange(p.blocks, dtype=np.int32)[None]

    def _is_column(self, names: Sequence[str]) -> NDArray[np.bool_]:
        """For each column of an item's blocks, whether it is no padding."""
        places = map(dict(self.places).__getitem__, names)
        return _columns(tuple((math.prod(p.shape), self.block * p.blocks) for p in places))

    def padded(self, backend: Backend, names: Sequence[str], x: Floats) -> Floats:
        """From the tangents of an item's variables along the last axis, to whole blocks."""
        is_column = self._is_column(names)
        if len(is_column) == x.shape[-1]:
            return x
        mask = np.expand_dims(is_column, list(range(x.ndim - 1)))
        return backend.xp.where(mask, x[..., is_column.cumsum() - 1], 0)

    def unpadded(self, names: Sequence[str], x: Floats) -> Floats:
        """The inverse of `padded`."""
        is_column = self._is_column(names)
        return x if is_column.all() else x[..., np.flatnonzero(is_column)]

    def unpack(self, x: Floats) -> dict[str, Floats]:
        """A flat vector as the tangents of each name."""

        def tangents(p: Place) -> Floats:
            own = x[self.block * p.first : self.block * (p.first + p.length * p.blocks)]
            padded = own.reshape(p.length, self.block * p.blocks)
            return padded[:, : math.prod(p.shape)].reshape(p.length, *p.shape)

        return {name: tangents(p) for name, p in self.places}

    def pack(self, backend: Backend, tangents: Mapping[str, Floats]) -> Floats:
        """The inverse of `unpack`, with zeros in the padding."""
        parts = []
        for name, p in self.places:
            x = tangents[name].reshape(p.length, math.prod(p.shape))
            padding = self.block * p.blocks - x.shape[1]
            parts.append((backend.xp.pad(x, [(0, 0), (0, padding)]) if padding else x).ravel())
        return backend.xp.concatenate(parts)


def as_given(name: str, x: ArrayLike) -> AnyArray:
    """An array in its own dtype, which is NumPy's unless it is traced."""
    if type(x) is np.ndarray and x.dtype.kind in "fiu":  # A graph may have thousands of factors.
        return as_data(x)
    array = as_numbers(name, x)[0]
    return replicated(array) if is_traced(array) else as_data(np.asarray(array))


def _is_list(x: object) -> bool:
    return isinstance(x, list)


def checked_name(argument: str, name: object, names: Collection[str]) -> None:
    if not isinstance(name, str) or name not in names:
        raise BadArgument(argument, f"name one of {', '.join(map(repr, names))}", repr(name))


def _index(argument: str, indices: ArrayLike) -> Integers:
    index = indices if type(indices) is np.ndarray else as_numbers(argument, indices)[0]
    index = replicated(index) if is_traced(index) else np.asarray(index)
    if index.size and index.dtype.kind not in "iu":
        raise BadArgument(argument, "hold integers", f"dtype {index.dtype}", TypeError)
    if index.ndim > 1:
        raise BadArgument(argument, "have shape (m,) or ()", index.shape)
    return index


def in_range(label: Label, index: Any, count: int) -> tuple[Integers, Flags]:
    outside = (index < 0) | (index >= count)
    if is_traced(index):  # It cannot be refused, so it is made harmless and the result NaN.
        return jnp.clip(index, 0, count - 1).astype(jnp.int32), ~outside.any()
    if outside.any():
        argument, item = located(label, outside.argmax())
        got = f"{index.ravel()[outside.argmax()]} at item {item}"
        raise BadArgument(argument, f"index the {count} variables", got)
    return index.astype(np.int32), YES


def checked_index(argument: str, indices: ArrayLike, count: int) -> tuple[Integers, Flags]:
    """The indices within range, and whether all that are traced were."""
    return in_range(argument, _index(argument, indices), count)


def checked_variables(
    variables: object, params: Mapping[str, Floats]
) -> tuple[dict[str, Integers], Flags]:
    """The indices (k,) of each name, and whether all that are traced are in range and differ."""
    if not isinstance(variables, Mapping):
        raise BadArgument("variables", "map names to indices", repr(variables)[:80], TypeError)
    chosen, is_valid = {}, YES
    for name, given in variables.items():
        checked_name("variables", name, params)
        index, fits = checked_index(argument := f"variables[{name!r}]", given, len(params[name]))
        chosen[name] = index = index.ravel()
        ordered = (jnp if is_traced(index) else np).sort(index)
        repeats = ordered[1:] == ordered[:-1]
        if not is_traced(repeats) and repeats.any():
            raise BadArgument(argument, "not repeat an index", f"{ordered[repeats.argmax()]} twice")
        is_valid = is_valid & fits & ~repeats.any()
    return chosen, is_valid


def with_arrays(position: int, factor: Factor, names: Collection[str]) -> Factor:
    """The factor with arrays that are NumPy's or traced, and with indices of shape (m,)."""
    label = f"graph.factors[{position}]"
    if not isinstance(factor, Factor):
        raise BadArgument(label, "be a Factor", type(factor).__name__, TypeError)
    for part, given in ("args", factor.args), ("shared", factor.shared):
        if not isinstance(given, list | tuple):
            raise BadArgument(f"{label}.{part}", "be a tuple", type(given).__name__, TypeError)
    args = jax.tree.map(partial(as_given, f"{label}.args"), tuple(factor.args), is_leaf=_is_list)
    pairs = factor.variables
    if not (
        isinstance(pairs, list | tuple)
        and pairs
        and all(isinstance(x, list | tuple) and len(x) == 2 for x in pairs)
    ):
        raise BadArgument(
            f"{label}.variables", "list pairs (name, indices)", repr(pairs)[:80], TypeError
        )
    variables = []
    for k, (name, index) in enumerate(pairs):
        checked_name(argument := f"{label}.variables[{k}]", name, names)
        variables.append((name, _index(argument, index)))
    lengths = [x.shape for _, x in variables if x.ndim]
    lengths += [x.shape[:1] for x in jax.tree.leaves(args)]
    if len(set(lengths)) > 1 or () in lengths:
        raise BadArgument(label, "have indices and `args` with one leading axis m", lengths)
    (m,) = lengths[0] if lengths else (1,)
    variables = [(name, x if x.ndim else x.reshape(1).repeat(m)) for name, x in variables]
    information = factor.information
    if information is not None:
        information = as_given(f"{label}.information", information)
    return Factor(factor.residual, variables, args, factor.shared, information, factor.loss)


def _finite(backend: Backend, matrices: Floats) -> Floats:
    """With zeros for the others, which are refused where they are used."""
    xp = backend.xp
    return xp.where(xp.isfinite(matrices).all(axis=(1, 2), keepdims=True), matrices, 0)


def _is_indefinite(backend: Backend, matrices: Floats, margin: float, floor: float = 0) -> Flags:
    """Whether an eigenvalue is below −margin at a unit diagonal, where units do not matter.

    The diagonal first gains `floor` times the largest entry, for what cancels to about zero.
    """
    xp, one = backend.xp, np.eye(matrices.shape[-1], dtype=matrices.dtype)[None]
    if floor:
        matrices = matrices + floor * magnitude(matrices).max(axis=(1, 2), keepdims=True) * one
    scale = xp.sqrt(abs(matrices.diagonal(0, 1, 2)))[:, None]
    scale = xp.where(scale == 0, 1, scale)
    shifted = (matrices + matrices.mT) / (2 * scale * scale.mT) + margin * one
    if backend is DEVICE:
        return ~jnp.isfinite(lax.linalg.cholesky(shifted)[:, -1, -1])
    try:
        np.linalg.cholesky(shifted)  # Several times as fast as the eigenvalues.
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(shifted.clip(-2, 2))[:, 0] < 0  # Beyond ±1 it is indefinite.
    return np.zeros(len(matrices), bool)


def needs_clipping(backend: Backend, matrices: Floats) -> Flags:
    return _is_indefinite(backend, matrices, 4 * matrices.shape[-1] * eps(matrices))


def is_beyond_rounding(backend: Backend, matrices: Floats, given_eps: float = 0) -> Flags:
    """Whether each has a negative eigenvalue that no rounding to a file or a dtype explains."""
    floor = matrices.shape[-1] * max(given_eps, float(np.finfo(np.float32).eps))
    return _is_indefinite(backend, matrices, _DIGITS_LOST, floor)


def clipped(backend: Backend, matrices: Floats, which: Flags) -> Floats:
    """With the negative eigenvalues of those that are chosen set to 0."""
    xp, which = backend.xp, which[:, None, None]
    values, V = xp.linalg.eigh(xp.where(which, (matrices + matrices.mT) / 2, 0))
    rebuilt = backend.matmul(V * xp.maximum(values, 0)[:, None], V.mT)
    return xp.where(which, rebuilt, matrices)


def _unchanged(_: Array, __: Array, change: Array) -> Array:
    return change


@jit("given_eps")
def _checked_on_device(information: Any, given_eps: float) -> Array:
    values = lax.stop_gradient(information)
    finite = _finite(DEVICE, values)
    is_lopsided, is_negative = is_asymmetric(finite, given_eps), needs_clipping(DEVICE, finite)

    def mend(values: Floats) -> Floats:
        is_bad = is_lopsided | is_beyond_rounding(DEVICE, finite, given_eps)
        return DEVICE.nan_unless(~is_bad[:, None, None], clipped(DEVICE, values, is_negative))

    mended = DEVICE.when(jnp.any(is_lopsided | is_negative), mend, values)
    return implicit(jnp.asarray(mended), information, _unchanged)


def _semidefinite(label: Label, information: Floats) -> Floats:
    """(m, d, d) in float32 or wider, with rounding clipped. Worse is refused, or NaN if traced.

    Along a negative eigenvalue the cost would fall for ever.
    """
    is_float = jnp.issubdtype(information.dtype, jnp.floating)
    given_eps = float(jnp.finfo(information.dtype if is_float else np.float64).eps)
    if information.dtype not in (np.float32, np.float64):
        information = information.astype(np.float32 if information.itemsize < 4 else float)
    if not information.size:
        return information
    if is_traced(values := values_of(information)):
        return _checked_on_device(information, given_eps=given_eps)

    def refuse(is_bad: Flags, expected: str, got: str) -> None:
        if is_bad.any():
            argument, item = located(label, is_bad.argmax())
            raise BadArgument(argument, expected, f"{got} at item {item}")

    finite = _finite(HOST, values)
    if (finite != finite.mT).any():
        refuse(is_asymmetric(finite, given_eps), "be symmetric", "triangles that differ")
    if not (is_negative := needs_clipping(HOST, finite)).any():
        return information
    is_bad = is_beyond_rounding(HOST, finite, given_eps)
    refuse(is_bad, "be positive semi-definite", "a negative eigenvalue")
    if is_traced(information):
        return _checked_on_device(information, given_eps=given_eps)
    return clipped(HOST, values, is_negative)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CheckedFactor:
    """It has at least one item."""

    residual: Residual
    indices: list[Integers]
    """(m,) for each variable of an item."""
    args: Tree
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
    groups: Mapping[str, AnyGroup]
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
    return _semidefinite(label, information[None] if information.ndim == 2 else information)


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
    residual = Residual(value, loss, tuple(spaces[name] for name in names), builtin)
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

    def mark(x: Tree) -> Tree:
        is_own = is_traced(x) and not isinstance(x, Residual)
        return varying(x, everywhere=True) if is_own else x

    if not jax.sharding.get_abstract_mesh().manual_axes:
        return graph
    return jax.tree.map(mark, graph, is_leaf=lambda x: isinstance(x, Residual))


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
