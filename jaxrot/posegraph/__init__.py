"""Pose graphs in any group of a fixed size: g2o files, and a sparse, differentiable solver.

>>> import numpy as np
>>> from jaxrot import posegraph, se2
>>> edges = np.array([[0, 1], [1, 2], [0, 2]])
>>> steps = se2.exp([[1, 0, 0], [1, 0, 0], [2.3, 0, 0]])  # The third edge disagrees by 0.3.
>>> graph = posegraph.PoseGraph(se2.identity(3), edges, steps, np.tile(np.eye(3), (3, 1, 1)))
>>> print(se2.translation(posegraph.solve(graph).params)[1:, 0].round(3))
[1.1 2.2]
"""

from jaxrot._least_squares.problem import Solution
from jaxrot._sparse.plan import Plan
from jaxrot.posegraph._graph import PoseGraph, cost, errors, read_g2o, write_g2o
from jaxrot.posegraph._solve import analyse, solve

__all__ = [
    "Plan",
    "PoseGraph",
    "Solution",
    "analyse",
    "cost",
    "errors",
    "read_g2o",
    "solve",
    "write_g2o",
]
