"""All that `posegraph` takes from behind the public functions."""

from jaxrot.factorgraph._between import Between
from jaxrot.factorgraph._checked import checked
from jaxrot.factorgraph._cost import errors_and_cost
from jaxrot.factorgraph._problem import GraphProblem
from jaxrot.factorgraph._solve import plan_of, solve_checked

__all__ = ["Between", "GraphProblem", "checked", "errors_and_cost", "plan_of", "solve_checked"]
