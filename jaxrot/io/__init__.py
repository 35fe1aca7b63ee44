"""Graph and trajectory files, read and written without loss.

Readers return NumPy float64 or int64, whatever JAX's precision. They tell the format from the
content, and a name that ends in `.gz` or `.bz2` is compressed. Writers are atomic. A broken or
ambiguous file raises a `ValueError` with the file, the line, the cause and the argument to pass.

>>> from jaxrot import io, se3
>>> io.write_trajectory("path.txt", se3.identity(2), times=[1.5, 2.5])
>>> times, poses = io.read_trajectory("path.txt")
>>> print(times, poses.shape)
[1.5 2.5] (2, 4, 4)
"""

from jaxrot.io._graph import read_graph, write_graph
from jaxrot.io._trajectory import Trajectory, read_trajectory, write_trajectory

__all__ = ["Trajectory", "read_graph", "read_trajectory", "write_graph", "write_trajectory"]
