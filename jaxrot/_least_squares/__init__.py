"""Nonlinear least squares on groups. Nothing here knows of sparsity or graphs.

| stage | files |
|---|---|
| state the problem | `problem`, with `manifold`, `algebra`, `residuals` and `losses` |
| start | `start` |
| iterate | `levenberg`, and around it `gnc` |
| differentiate | `derivative` |

`docs/design.md` explains the method.
"""
