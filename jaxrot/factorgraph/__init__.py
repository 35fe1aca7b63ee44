"""Sparse least squares on groups: bundle adjustment, landmarks, priors and calibration.

A residual is a plain JAX function of one item. Its Jacobians come from autodiff, and independent
variables such as points are eliminated first without being asked.

>>> from jaxrot import factorgraph, so3
>>> edge = factorgraph.between(so3, "R", [[0, 1]], so3.about_z([0.5]))
>>> fixed = {"R": [True, False]}
>>> graph = factorgraph.FactorGraph({"R": so3.identity(2)}, {"R": so3}, [edge], fixed)
>>> print(so3.angle(factorgraph.solve(graph).params["R"][1]).round(4))
0.5
"""

from jaxrot._least_squares.problem import Solution
from jaxrot._sparse.plan import Plan
from jaxrot.factorgraph._cost import cost, errors
from jaxrot.factorgraph._covariance import covariance, joint_covariance
from jaxrot.factorgraph._factors import between, prior
from jaxrot.factorgraph._graph import Factor, FactorGraph
from jaxrot.factorgraph._marginalise import marginalise
from jaxrot.factorgraph._solve import analyse, solve

__all__ = [
    "Factor", "FactorGraph", "Plan", "Solution", "analyse", "between", "cost", "covariance",
    "errors", "joint_covariance", "marginalise", "prior", "solve",
]  # fmt: skip
