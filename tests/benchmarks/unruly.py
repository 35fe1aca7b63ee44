"""Rows for the device check that crash or hang. Its process imports no JAX, to start at once."""

import os
import time


def unruly(pipe, rows, first):
    pipe.send({"rows": rows})
    for row in rows[first:]:
        if row == "crash":
            os._exit(1)
        time.sleep(600 * (row == "hang"))
        pipe.send({"ran": row})
