"""Optimisation over pytrees that mix rotations, poses and ordinary arrays.

`groups` says what each parameter is. It is a pytree prefix of the parameters, whose leaves are
group modules such as `so3`, `quat` or `se3`, or `None` for ordinary arrays. A dict need only name
the parameters that are on a group.

>>> from jaxrot import optim, so3
>>> def residual(R):
...     return so3.apply(R, [[1, 0, 0], [0, 1, 0]]) - so3.about_z(1.0).T[:2]
>>> solution = optim.least_squares(residual, so3.identity(), so3)
>>> print(solution.converged, so3.angle(solution.params).round(4))
True 1.0
"""

from jaxrot._least_squares.problem import Solution
from jaxrot.optim._least_squares import least_squares
from jaxrot.optim._on_manifold import grad, on_manifold, value_and_grad

__all__ = ["Solution", "grad", "least_squares", "on_manifold", "value_and_grad"]
