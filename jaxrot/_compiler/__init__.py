"""All that knows about XLA and JAX's primitives.

It takes components in and out of arrays, steers fusion, and gives solvers their derivatives.
Start with `components.py` and `layout.py`, which are all that most formulas use.
"""
