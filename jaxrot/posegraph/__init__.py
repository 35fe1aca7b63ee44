"""Pose graphs in any group of a fixed size: g2o files, and a sparse, differentiable solver."""

from jaxrot._least_squares.problem import Solution
from jaxrot._sparse.plan import Plan
from jaxrot.posegraph._g2o import read_g2o, write_g2o
from jaxrot.posegraph._graph import PoseGraph, cost, errors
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
