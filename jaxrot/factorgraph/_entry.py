"""All that `posegraph`, `imu` and `io` take from behind the public functions."""

from jaxrot.factorgraph._checked import (
    CheckedGraph,
    Options,
    Parts,
    SpecialGraph,
    as_given,
    assembled,
    checked,
    clipped,
    in_range,
    is_beyond_rounding,
    needs_clipping,
)
from jaxrot.factorgraph._cost import errors_and_cost
from jaxrot.factorgraph._factors import Between, orthogonal
from jaxrot.factorgraph._merging import Sources
from jaxrot.factorgraph._problem import GraphProblem
from jaxrot.factorgraph._residual import Builtin
from jaxrot.factorgraph._solve import on_groups, plan_of, solve_checked

__all__ = [
    "Between", "Builtin", "CheckedGraph", "GraphProblem", "Options", "Parts", "Sources",
    "SpecialGraph", "as_given", "assembled", "checked", "clipped", "errors_and_cost", "in_range",
    "is_beyond_rounding", "needs_clipping", "on_groups", "orthogonal", "plan_of", "solve_checked",
]  # fmt: skip
