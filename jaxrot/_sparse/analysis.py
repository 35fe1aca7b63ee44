"""From the blocks that each item joins to a linear solver. No value is looked at."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from jaxrot._backend import HOST, Backend, Flags, Integers
from jaxrot._calling.errors import BadArgument, one_of
from jaxrot._compiler.context import concatenated, is_traced
from jaxrot._sparse.dense import Dense
from jaxrot._sparse.device_cholesky import DeviceCholesky
from jaxrot._sparse.host_cholesky import HostCholesky, HostDense, HostSolver
from jaxrot._sparse.linear import LinearSolver
from jaxrot._sparse.multilevel import Multilevel
from jaxrot._sparse.plan import Plan, make_plan
from jaxrot._sparse.schur import Schur
from jaxrot._sparse.symbolic import Indices, Ordering, adjacency, ordered

_MOST_ITEMS_DIRECT = 10_000_000  # Beyond this, the factor may not fit in memory.
_MOST_UNKNOWNS_DENSE = 200  # Under three million flops, which is less than walking a plan costs.
_MOST_UNKNOWNS_DENSE_ON_HOST = 300  # Half a millisecond, and an analysis takes several.


@dataclass(frozen=True)
class Analysis:
    """Of concrete indices. It compares by them, and works out each part when it is first used."""

    count: int
    block: int
    fingerprint: tuple[Any, ...]
    indices: list[Indices] = field(compare=False)

    @cached_property
    def _ordering(self) -> Ordering:
        return ordered(adjacency(self.count, self.indices))

    @cached_property
    def host_solver(self) -> HostSolver:
        graph, ranks, first, rest, *_ = ordering = self._ordering
        if len(first) > len(rest) > 0:
            return Schur(self.indices, ordering, self.block)
        return HostCholesky(self.indices, graph, ranks, self.block)

    @cached_property
    def tight_plan(self) -> Plan:
        return make_plan(self.indices, *self._ordering[:2], coarse=False)

    def coarse_plan(self) -> Plan:
        return make_plan(self.indices, *self._ordering[:2], coarse=True)


@lru_cache(4)
def _most_recent(analysis: Analysis) -> Analysis:
    return analysis


def analysis_of(count: int, block: int, indices: list[Integers]) -> Analysis:
    """The last four are kept, so that a start, its solve and its covariance share one."""
    copies = [np.array(x, np.intp, order="C") for x in indices]
    fingerprint = tuple((x.shape, hashlib.blake2b(x.tobytes()).digest()) for x in copies)
    return _most_recent(Analysis(count, block, fingerprint, copies))


def check_method(method: object) -> None:
    if not isinstance(method, Plan):
        one_of("linear_solver", method, ("auto", "direct", "cg"))


def fitted(
    plan: Plan, count: int, indices: list[Integers], groups: list[list[int]]
) -> tuple[Plan, Flags]:
    """The plan for indices that each join a group of its own, and whether they are its own.

    If they can be seen not to be, it is refused.
    """

    def has_shape(group: list[int], x: Integers) -> bool:
        rows, columns = zip(*(plan._indices[k].shape for k in group), strict=True)
        return sum(rows) == len(x) and set(columns) == {x.shape[1]}

    same: Any = np.bool_(
        len(plan._indices) == sum(map(len, groups))
        and all(map(has_shape, groups, indices))
        and plan._diagonal.shape == (count,)
    )
    if same:
        own, targets = (
            [concatenated([x[k] for k in group]) for group in groups]
            for x in (plan._indices, plan._targets)
        )
        plan = replace(plan, _indices=own, _targets=targets)
        for a, b in zip(own, indices, strict=True):
            same &= (a == b).all() if is_traced(a, b) else np.array_equal(a, b)
    if not is_traced(same) and not same:
        raise BadArgument("linear_solver", "be the plan of this graph", "that of another")
    return plan, same


def is_iterative(method: str | Plan, items: int) -> bool:
    return method == "cg" or (method == "auto" and items > _MOST_ITEMS_DIRECT)


def linear_solver(
    method: str | Plan, count: int, block: int, indices: list[Integers], backend: Backend
) -> LinearSolver:
    """Without a plan, traced indices leave nothing to factorise, and "direct" iterates too."""
    if backend is HOST:
        is_small = count * block <= _MOST_UNKNOWNS_DENSE_ON_HOST
        return HostDense() if is_small else analysis_of(count, block, indices).host_solver
    if is_iterative(method, sum(map(len, indices))):
        return Multilevel()
    if count * block <= _MOST_UNKNOWNS_DENSE or count == 1:
        return Dense()
    if not isinstance(method, Plan):
        if is_traced(indices):
            return Multilevel()
        method = analysis_of(count, block, indices).tight_plan
    return DeviceCholesky.of(method)
