"""Averages over any number of random rotations, in constant memory, on any number of devices."""

from jaxrot.montecarlo._estimate import Estimate
from jaxrot.montecarlo._expectation import expectation, posterior
from jaxrot.montecarlo._merge import merge
from jaxrot.montecarlo._posterior import Posterior

__all__ = ["Estimate", "Posterior", "expectation", "merge", "posterior"]
