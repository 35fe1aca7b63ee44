"""Averages over any number of random rotations, in constant memory, on any number of devices.

>>> import jax
>>> from jaxrot import montecarlo, so3
>>> estimate = montecarlo.expectation(so3.angle, jax.random.key(0), 100_000)
>>> print(f"{estimate.mean:.1f} ± {estimate.stderr:.3f}")
2.2 ± 0.002
"""

from jaxrot.montecarlo._averages import expectation, merge, posterior
from jaxrot.montecarlo._statistics import Estimate, Posterior

__all__ = ["Estimate", "Posterior", "expectation", "merge", "posterior"]
