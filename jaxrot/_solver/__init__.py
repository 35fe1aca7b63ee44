"""The stages of a solve that know nothing of factors or groups.

| stage | files |
|---|---|
| analyse | `analysis`, with `ordering`, `supernodes`, `pattern` and `plan` |
| linear solve | `linear`, with `dense`, `host_cholesky`, `device_cholesky`, `multilevel` and `cg` |
| iterate | `levenberg`, with `stopping` |
| differentiate | `derivative` |
"""
