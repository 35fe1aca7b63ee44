"""All that knows about XLA and JAX's primitives. It knows nothing of rotations.

| part | job |
|---|---|
| `context`, `primitives` | what the three folders share |
| `fusion/` | has XLA run a formula in few, fast loops |
| `derivatives/` | gives a value a derivative of its own, which every transformation keeps |
| `programs/` | runs a user's function: compiled once, in float64, or on many devices |
"""
