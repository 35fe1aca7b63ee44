"""Block-sparse symmetric linear systems. Nothing here knows of groups or losses.

| stage | files |
|---|---|
| hold the matrix | `system` |
| analyse its pattern | `analysis`, with `ordering`, `supernodes`, `pattern` and `plan` |
| factorise | `dense`, `host_cholesky` with `simplicial`, `device_cholesky`, or `multilevel` |
| solve | `linear`, with `cg` |
"""
