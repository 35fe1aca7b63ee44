"""Blocks on the diagonal of an inverse, all for about the price of one more factorisation."""

from typing import Any

import numpy as np

from jaxrot._formulas.scaling import eps
from jaxrot._sparse.host_solver import HostSolver
from jaxrot._sparse.linear import ACCURACY, Damped
from jaxrot._sparse.pattern import Numbers

_MOST_COLUMNS = 32  # So few columns of the inverse are as quick, and need no second look.


def selected_inverse(matrix: Damped, blocks: Any) -> Numbers | None:
    """H⁻¹ on each row of `blocks` (k, n), as (k, n·b, n·b). That of a held unknown is zero.

    It is None if columns of the inverse would be quicker, or if only they can be trusted.
    """
    system, diagonal, shift, solver = matrix
    b, every = system.block, np.arange(system.count)
    if not isinstance(solver, HostSolver) or b * blocks.size <= _MOST_COLUMNS:
        return None
    if (entries := solver.inverted(system, shift)) is None:
        return None
    # Forming H rounds it by eps of its diagonal. At a unit diagonal, the inverse then errs by that
    # times its largest eigenvalue, which is under its trace.
    trace = entries(every, every).diagonal(0, 1, 2).ravel() @ diagonal
    if not eps(diagonal) * trace <= ACCURACY[diagonal.dtype.itemsize]:
        return None
    size = b * blocks.shape[1]
    C = entries(blocks[:, :, None], blocks[:, None]).swapaxes(2, 3).reshape(-1, size, size)
    is_free = (diagonal > 0).reshape(-1, b)[blocks].reshape(-1, size)
    return np.where(is_free[:, :, None] & is_free[:, None], C, 0)
