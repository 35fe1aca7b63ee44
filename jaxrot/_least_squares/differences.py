"""What the true Hessian adds to Gauss and Newton's, well enough for a step.

That is the slope of Jᵀf with the force f held. Differences give it from the Jacobian, which is
compiled already.
"""

from types import ModuleType

import numpy as np

from jaxrot._backend import Floats, magnitude
from jaxrot._least_squares.problem import Linearisation


def probe_lengths(xp: ModuleType, at: Linearisation, diagonal: Floats, eps: float) -> Floats:
    """How far to move each unknown. `diagonal` is a typical one."""
    # Over an unknown's deviation, rounding in J weighs as much as the diagonal. Where that is lost,
    # its own size has to do. Central differences are best over eps^(1/3) of such a length.
    variances = at.capped_cost / diagonal.size / xp.where(diagonal > 0, diagonal, 1)
    sizes = xp.maximum(at.magnitudes, 1)
    deviations = xp.where(diagonal > 0, xp.minimum(xp.sqrt(variances), sizes), sizes)
    lengths: Floats = xp.maximum(eps ** (1 / 3) * deviations, eps ** (2 / 3) * at.magnitudes)
    return lengths


def slopes(xp: ModuleType, behind: Floats, here: Floats, ahead: Floats, length: Floats) -> Floats:
    """From three values that are `length` apart. Those that are not finite count as zero."""
    ahead, behind = ahead - here, here - behind
    central = (ahead + behind) / 2
    # A kink on one side would pass for a huge curvature. The other side is then the true one.
    gentler = xp.where(magnitude(ahead) < magnitude(behind), ahead, behind)
    change = xp.where(magnitude(ahead - behind) > magnitude(central), gentler, central)
    each = change / xp.where(length > 0, length, np.inf)
    finite: Floats = xp.where(xp.isfinite(each), each, 0)
    return finite
