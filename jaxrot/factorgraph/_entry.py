"""All that `posegraph` and `imu` take from behind the public functions."""

from jaxrot.factorgraph._between import Between, orthogonal
from jaxrot.factorgraph._checked import checked
from jaxrot.factorgraph._cost import errors_and_cost
from jaxrot.factorgraph._problem import GraphProblem
from jaxrot.factorgraph._residual import Builtin
from jaxrot.factorgraph._solve import on_groups, plan_of, solve_checked

__all__ = [
    "Between", "Builtin", "GraphProblem", "checked", "errors_and_cost", "on_groups", "orthogonal",
    "plan_of", "solve_checked",
]  # fmt: skip
