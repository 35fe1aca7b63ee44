"""Nonlinear least squares on groups. Nothing here knows of sparsity or graphs.

| stage | files |
|---|---|
| state the problem | `problem`, with `manifold`, `residuals` and `losses` |
| start | `start` |
| iterate | `levenberg`, with `damping`, `differences`, `bounds`, `stopping`, and around it `gnc` |
| differentiate | `derivative` |

`docs/solver.md` explains the method.
"""
