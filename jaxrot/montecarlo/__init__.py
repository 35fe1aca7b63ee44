"""Averages over any number of random rotations, in constant memory, on any number of devices.

>>> import jax
>>> from jaxrot import montecarlo, so3
>>> estimate = montecarlo.expectation(so3.angle, jax.random.key(0), 100_000)
>>> print(f"{estimate.mean:.1f} ± {estimate.stderr:.3f}")
2.2 ± 0.002
"""

from jaxrot.montecarlo._estimate import Estimate
from jaxrot.montecarlo._expectation import expectation, posterior
from jaxrot.montecarlo._merge import merge
from jaxrot.montecarlo._posterior import Posterior

__all__ = ["Estimate", "Posterior", "expectation", "merge", "posterior"]
