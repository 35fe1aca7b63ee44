"""Block-sparse symmetric linear systems. Nothing here knows of groups or losses.

| stage | files |
|---|---|
| hold the matrix | `system` |
| analyse it | `analysis`, with `symbolic` and `plan` |
| factorise on the host | `host_cholesky`, with `schur` before it |
| factorise on the device | `dense`, `device_cholesky`, or `multilevel` |
| solve | `linear` |
| eliminate a part | `marginal` |
"""
