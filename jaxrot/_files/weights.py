"""What the triangle of weights at the end of an edge means.

TORO, iSAM and GTSAM share record types, and put information, its square root and a covariance in
the same places.
"""

import numpy as np

from jaxrot._files.records import Records, Table
from jaxrot._files.text import error_at, warn_about
from jaxrot._files.values import Floats, least_eigenvalues, symmetric, to_values

ROOTS_NOTE = " The weights are square roots of information, as in iSAM."
"""A comment with which a written file says so itself."""
# An angle's entry above the first is no variance, and one below the second is no root.
_WIDEST_VARIANCE, _FAINTEST_ROOT = 10, 1 / np.pi
_UPRIGHT = np.cos(np.radians(30))  # Within it, Euler angles are near to turns about the axes.
_CURE = 'If the weights are square roots of information, as iSAM writes, pass convention="isam"'


def file_format(records: Records, wanted: str | None) -> str:
    """The first that has all the record types."""
    formats = [wanted] if wanted else ["g2o", "toro", "isam"]
    for tag, table in records.tables.items():
        if not (fitting := [name for name in formats if name in table.kind.formats.split()]):
            own = table.kind.formats.split()[0]
            cause = f"{tag} is a record of {own}, in a file of {formats[0]}"
            raise error_at(records.path, table.lines[0], cause)
        formats = fitting
    return formats[0]


def _is_by_rows(triangles: Floats) -> Floats:
    """Whether planar weights, in TORO's order, would give y nothing and yet couple it."""
    by_rows: Floats = (triangles[:, 2] == 0) & (triangles[:, 3] != 0) & (triangles[:, 5] != 0)
    return by_rows


def _might_be_roots(table: Table) -> bool:
    """With a positive diagonal, and other than the identity, on which all readings agree."""
    size = table.kind.residual_size
    U = symmetric(table.weights, size)
    return bool((U.diagonal(0, 1, 2) > 0).all() and (np.eye(size) != U).any())


def holds_square_roots(records: Records, format: str, wanted: str | None) -> bool:
    """Where the records fit two readings, it warns and takes the commoner."""
    tables, path = records.tables, records.path
    shared = [tables[tag] for tag in ("EDGE2", "EDGE3") if tag in tables]
    if ROOTS_NOTE in records.comments or (format == "isam" and (shared or "POINT3" in tables)):
        return True
    has_vertices = any(x.kind.role == "vertex" for x in tables.values())  # iSAM writes none.
    if format == "toro" and not (wanted or has_vertices) and any(map(_might_be_roots, shared)):
        if "EDGE2" in tables and _is_by_rows(tables["EDGE2"].weights).any():
            return True
        reading = 'the weights were read as TORO\'s information, as with format="toro"'
        warn_about(path, f'{reading}. If they are iSAM\'s square roots, pass format="isam"')
    if not tables.keys() & {"ODOMETRY", "LANDMARK"}:
        return False
    angle = np.median(tables["ODOMETRY"].weights[:, -1].clip(0, 99)) if "ODOMETRY" in tables else 1
    if angle >= _WIDEST_VARIANCE:
        reading = "weights too large for covariances were read as square roots of information"
        warn_about(path, f'{reading}, as with convention="isam"')
    elif angle >= _FAINTEST_ROOT:
        warn_about(path, f"the weights were read as covariances, as GTSAM writes. {_CURE}")
    return bool(angle >= _WIDEST_VARIANCE)


def _in_second_frame(records: Records, table: Table, information: Floats) -> Floats:
    """iSAM weighs an edge's translation in the frame of pose i, and the residual is in j's."""
    n, one = table.kind.dimension, np.eye(table.kind.residual_size)
    if n == 3:
        is_tilted = (np.cos(table.numbers[:, 3:5]) < _UPRIGHT).any(axis=1)
        if (is_tilted & (np.ptp(information.diagonal(0, 1, 2)[:, 3:], axis=1) > 0)).any():
            reading = "iSAM's weights of roll, pitch and yaw were given to turns about x, y and z"
            warn_about(records.path, f"{reading}, which differ for edges that tilt by over 30°")
    turn = np.tile(one, (len(information), 1, 1))
    turn[:, :n, :n] = to_values(table.numbers, table.kind.value)[:, :n, :n]
    # What is the same in every frame is left out, and so keeps its digits.
    same = information[:, :1, :1] * np.diag(np.arange(len(one)) < n)
    turned: Floats = same + turn.mT @ (information - same) @ turn
    return turned


def information_of(records: Records, table: Table, roots: bool) -> Floats:
    kind, triangles = table.kind, table.weights
    if kind.weights == "toro" and not roots:
        cause = f"the information is not in TORO's order xx xy yy θθ xθ yθ. {_CURE}"
        records.refuse(table, _is_by_rows(triangles), lambda _: cause)
        triangles = triangles[:, [0, 1, 4, 2, 5, 3]]
    matrices = symmetric(triangles, kind.residual_size)
    if roots:
        information = np.triu(matrices).mT @ np.triu(matrices)
        is_isams_edge = kind.role == "between" and kind.formats != "g2o"
        return _in_second_frame(records, table, information) if is_isams_edge else information
    if kind.weights != "covariance":
        return matrices
    cause = f"the covariance, by rows, is not positive definite. {_CURE}"
    records.refuse(table, ~(least_eigenvalues(matrices) > 1e-15), lambda _: cause)
    return np.linalg.inv(matrices)
