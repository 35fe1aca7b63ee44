"""Probability distributions of rotation matrices.

Each is a pytree, and its parameters may have batch axes. `sample(key, shape)` returns
(*shape, *batch, 3, 3). `log_prob(R)` broadcasts R against the batch, and is a density against
the uniform distribution, which itself has `log_prob` 0. `score(R)` is its gradient in the tangent
at R.

>>> from jaxrot import distributions, so3
>>> noise = distributions.IsotropicGaussian(so3.identity(), sigma=0.5)
>>> print(f"{noise.log_prob(so3.about_z(1.0)):.1f}")
1.8
"""

from jaxrot.distributions._divergence import kl
from jaxrot.distributions._isotropic import IsotropicGaussian
from jaxrot.distributions._matrix_fisher import MatrixFisher
from jaxrot.distributions._mixture import Mixture
from jaxrot.distributions._tangent_normal import TangentNormal

__all__ = ["IsotropicGaussian", "MatrixFisher", "Mixture", "TangentNormal", "kl"]
