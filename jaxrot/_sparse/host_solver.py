"""What the host's linear solvers have in common, and the one for small systems."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import numpy as np
from scipy.linalg import lapack

from jaxrot._backend import NO, YES, Flags, Floats
from jaxrot._sparse.dense import dense_matrix
from jaxrot._sparse.ordering import Indices
from jaxrot._sparse.pattern import Numbers
from jaxrot._sparse.system import System

Solve: TypeAlias = Callable[[Numbers], Numbers]
Entries: TypeAlias = Callable[[Indices, Indices], Numbers]
"""The blocks (..., b, b) of an inverse, for the rows and columns of blocks of one variable."""


class HostSolver:
    """Its factor is the function that solves with it, or None if there is none."""

    is_direct = True

    def factorise(self, system: System, shift: Floats) -> tuple[Solve | None, Flags]:
        raise NotImplementedError

    def inverted(self, system: System, shift: Floats) -> Entries | None:
        """The selected inverse, or None if the matrix is not positive definite."""
        raise NotImplementedError

    def substitute(self, factor: Any, rhs: Floats) -> Floats:
        return np.full_like(rhs, np.nan) if factor is None else factor(rhs)


def _root(system: System, shift: Floats) -> Numbers | None:
    A = dense_matrix(system) + np.diag(shift)
    L, failure = lapack.dpotrf(A.T, lower=True, overwrite_a=True)
    return None if failure or not np.isfinite(L[-1, -1]) else L


def _solve(L: Numbers, rhs: Numbers) -> Numbers:
    x: Numbers = lapack.dpotrs(L, rhs, lower=True)[0]
    return x


@jax.tree_util.register_static
class HostDense(HostSolver):
    """It needs no analysis, which for a small system takes longer than the whole solve."""

    def factorise(self, system: System, shift: Floats) -> tuple[Solve | None, Flags]:
        L = _root(system, shift)
        return (None, NO) if L is None else (partial(_solve, L), YES)

    def inverted(self, system: System, shift: Floats) -> Entries | None:
        if (L := _root(system, shift)) is None:
            return None
        blocks = _solve(L, np.eye(len(L))).reshape((system.count, system.block) * 2)
        return lambda i, j: blocks[i, :, j]
