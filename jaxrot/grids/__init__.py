"""Sets of rotations for searching and integrating over all orientations.

>>> from jaxrot import grids
>>> R, weights = grids.quadrature(2)
>>> print((weights @ R[:, 0, 0] ** 2).round(4))  # The mean over all rotations is 1/3.
0.3333
"""

from jaxrot.grids._covering import covering
from jaxrot.grids._hopf import healpix, locate, search
from jaxrot.grids._quadrature import quadrature

__all__ = ["covering", "healpix", "locate", "quadrature", "search"]
