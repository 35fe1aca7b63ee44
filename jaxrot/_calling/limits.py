"""The sizes beyond which a call is refused before it takes absurd memory or time.

`docs/numerics.md` lists them, and a test keeps the two alike.
"""

RESULT_BYTES = 2**40  # For each device.
DIMENSION = 20_000
BCH_ORDER = 32
SYMMETRY_ORDER = 1_000_000
DENSE_UNKNOWNS = 20_000
DENSE_JACOBIAN = 2**32
ROBUST_MATCHES = 100_000
CHUNK_SIZE = 2**30
HARMONIC_DEGREE = 128
QUADRATURE_DEGREE = 512
WHOLE_LEVEL = 7  # Its 72·8⁷ float32 matrices fill 5 GB.
DEEPEST_LEVEL = 8  # The last whose cells have 32-bit numbers.
DEEPEST_LEVEL_X64 = 18  # And the last whose cells have 64-bit ones.
COVERING_POINTS = 100_000_000
