"""What the triangle of weights at the end of an edge means.

Programs share record types, and put information, its square root or a covariance in the same
places. g2o and GTSAM also differ on what the rotation's information weighs. The numbers do not
tell which, so where it matters the caller or the file's own comment has to.
"""

import re

import numpy as np

from jaxrot._backend import HOST
from jaxrot.factorgraph._entry import clipped, is_beyond_rounding, needs_clipping
from jaxrot.io._records import Kind, Records, Table
from jaxrot.io._values import LARGEST, Floats, to_values

CONVENTIONS = "gtsam", "g2o", "isam"
_NOTE = re.compile(r' *convention="+(gtsam|g2o|isam)"')
_NOTE_OF_VERSION_2 = " The weights are square roots of information, as in iSAM."
_UPRIGHT = np.cos(np.radians(30))  # Within it, Euler angles are near to turns about the axes.
_ROOTS = 'If the weights are square roots of information, as iSAM writes, pass convention="isam"'
BOTH_CONVENTIONS = (
    'Pass convention="g2o" for g2o, which weighs half the rotation vector, or convention="gtsam" '
    "for GTSAM, which weighs all of it"
)


def note(convention: str) -> str:
    """The comment with which a file says what its weights mean."""
    return f' convention="{convention}"'


def noted(comment: str) -> str | None:
    found = _NOTE.match(comment)
    return found[1] if found else "isam" if comment.startswith(_NOTE_OF_VERSION_2) else None


def scale(convention: str | None, kind: Kind) -> Floats | float:
    """The factors from a file's information matrix to that of the tangent."""
    units = np.repeat([1, 0.5], 3)  # The vector part of a quaternion is half the rotation vector.
    return np.outer(units, units) if (convention, kind.value) == ("g2o", "quaternion") else 1.0


def _symmetric(triangles: Floats, size: int) -> Floats:
    matrices = np.empty((len(triangles), size, size))
    i, j = np.triu_indices(size)
    matrices[:, i, j] = matrices[:, j, i] = triangles
    return matrices


def _is_by_rows(triangles: Floats) -> Floats:
    """Whether planar weights, in TORO's order, would give y nothing and yet couple it."""
    by_rows: Floats = (triangles[:, 2] == 0) & (triangles[:, 3] != 0) & (triangles[:, 5] != 0)
    return by_rows


def _might_be_roots(table: Table) -> bool:
    """With a positive diagonal, and other than the identity, on which all readings agree."""
    U = _symmetric(table.weights, size := table.kind.residual_size)
    return bool((U.diagonal(0, 1, 2) > 0).all() and (np.eye(size) != U).any())


def convention_of(records: Records, format: str, is_stated: bool, given: str | None) -> str | None:
    """The one that the weights are read in, or None if it makes no difference."""
    tables, stated = records.tables, {*map(noted, records.comments), given} - {None}
    if len(stated) > 1:
        cause = f"has the conventions {' and '.join(sorted(map(repr, stated)))} at once"
        cure = "Leave out `convention`, or remove the comment that states another"
        raise ValueError(f"{records.text.path} {cause}. {cure}")
    if (convention := next(iter(stated), None)) == "isam":
        return convention
    if format == "isam" and tables.keys() & {"EDGE2", "EDGE3", "POINT3"}:
        return "isam"  # GTSAM's files have none of these beside iSAM's other records.
    has_vertices = any(x.kind.role == "vertex" for x in tables.values())  # iSAM writes none.
    for tag, table in tables.items():
        if table.kind.weights and table.kind.value == "quaternion":
            cause = f"nothing says which program the weights of {tag} are for. {BOTH_CONVENTIONS}"
            records.refuse(table, convention is None, cause)
            return convention
        if table.kind.weights == "covariance" and _might_be_roots(table):
            cause = f"the weights of {tag} can mean two things. {_ROOTS}. If they are covariances, "
            records.refuse(table, convention != "gtsam", f'{cause}as GTSAM has, convention="gtsam"')
            return convention
        if tag in ("EDGE2", "EDGE3") and not (is_stated or has_vertices) and _might_be_roots(table):
            if tag == "EDGE2" and _is_by_rows(table.weights).any():
                return "isam"
            cause = f"the weights of {tag} can mean two things. If they are square roots of "
            cure = 'information, pass format="isam". If they are information, pass format="toro"'
            records.refuse(table, convention != "gtsam", cause + cure)
    return None


def _in_second_frame(table: Table, information: Floats) -> Floats:
    """iSAM weighs Euler angles, and a translation in pose i's frame. The residual is in j's."""
    n, one = table.kind.dimension, np.eye(table.kind.residual_size)
    turn = np.tile(one, (len(information), 1, 1))
    turn[:, :n, :n] = to_values(table.numbers, table.kind.value)[:, :n, :n]
    if n == 3:
        is_tilted = (np.cos(table.numbers[:, 3:5]) < _UPRIGHT).any(axis=1)
        chosen = is_tilted & (np.ptp(information.diagonal(0, 1, 2)[:, 3:], axis=1) > 0)
        roll, pitch = table.numbers[chosen, 3:5].T
        # The rates of roll, pitch and yaw, for turns about the body's y and z.
        sin, cos = np.sin(roll), np.cos(roll)
        yaw_rates = np.c_[sin, cos] / np.cos(pitch)[:, None]
        rates = np.sin(pitch)[:, None] * yaw_rates, np.c_[cos, -sin], yaw_rates
        turn[chosen, 3:, 4:] = np.stack(rates, axis=1)
    # What is the same in every frame is left out, and so keeps its digits.
    same = information[:, :1, :1] * np.diag(np.arange(len(one)) < n)
    turned: Floats = same + turn.mT @ (information - same) @ turn
    return turned


def _as_written(records: Records, table: Table, convention: str | None) -> Floats:
    kind, triangles = table.kind, table.weights
    if kind.weights == "toro" and convention != "isam":
        cause = f"the information is not in TORO's order xx xy yy θθ xθ yθ. {_ROOTS}"
        records.refuse(table, _is_by_rows(triangles), cause)
        triangles = triangles[:, [0, 1, 4, 2, 5, 3]]
    matrices = _symmetric(triangles, kind.residual_size)
    if convention == "isam":
        information = np.triu(matrices).mT @ np.triu(matrices)
        is_isams_edge = kind.role == "between" and kind.formats != "g2o"
        return _in_second_frame(table, information) if is_isams_edge else information
    if kind.weights != "covariance":
        return matrices * scale(convention, kind)
    sizes = np.sqrt(abs(matrices.diagonal(0, 1, 2)))[:, None]
    correlations = np.nan_to_num(matrices / sizes / sizes.mT).clip(-2, 2)
    cause = f"the covariance, by rows, is not positive definite. {_ROOTS}"
    records.refuse(table, np.linalg.eigvalsh(correlations)[:, 0] <= 1e-15, cause)
    return np.linalg.inv(matrices)


def information_of(records: Records, table: Table, convention: str | None, clip: bool) -> Floats:
    """In the tangent, with no negative eigenvalue."""
    with np.errstate(all="ignore"):
        information = _as_written(records, table, convention)
        is_large = ~(abs(information) < LARGEST**3).all(axis=(1, 2))
        records.refuse(table, is_large, "the information overflows")
        if not (is_negative := needs_clipping(HOST, information)).any():
            return information
        is_bad = is_beyond_rounding(HOST, information)
    cause = "the information has a negative eigenvalue. To zero those, pass clip_information=True"
    records.refuse(table, is_bad & (not clip), cause)
    return np.asarray(clipped(HOST, information, is_negative))
