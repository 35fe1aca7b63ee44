"""Block-sparse symmetric linear systems. Nothing here knows of groups or losses.

| stage | files |
|---|---|
| hold the matrix | `system` |
| analyse it | `analysis`, with `ordering`, `supernodes`, `pattern`, `point_panels`, `plan` |
| factorise on the host | `host_solver`, `host_cholesky` with `simplicial`, or `schur`; `threads` |
| factorise on the device | `dense`, `device_cholesky`, or `multilevel` |
| solve | `linear`, with `cg` |
| invert or eliminate a part | `inverse`, `marginal` |
"""
