"""One value of each type, and a factor of each residual, that a stored program can hold."""

import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxrot
from jaxrot import compat, distributions, factorgraph, fit, imu, io, montecarlo, optim, posegraph

R = np.eye(3)
POSES = posegraph.PoseGraph(np.stack([R, R]), np.array([[0, 1]]), R[None], R[None], np.r_[7, 9])
RECORDS = """
VERTEX_SE2 0 0 0 0
VERTEX_SE2 1 1 0 0
VERTEX_XY 2 1 1
EDGE_SE2_XY 0 2 1 1 1 0 1
EDGE_PRIOR_SE2_XY 1 1 0 1 0 1
EDGE_BEARING_SE2_XY 1 2 1.5 1
"""
BAL = "1 1 1\n0 0 1 2\n" + "1\n" * 12


def ones_for(function, *arguments):
    return jax.tree.map(lambda x: np.ones(x.shape, x.dtype), jax.eval_shape(function, *arguments))


def graph_of(*factors):
    return factorgraph.FactorGraph({"T": np.stack([R, R])}, {"T": jaxrot.se2}, list(factors))


def prior(**options):
    return factorgraph.prior(jaxrot.se2, "T", 0, R, **options)


def marginal():
    edge = factorgraph.between(jaxrot.se2, "T", [[0, 1]], R[None])
    return factorgraph.marginalise(graph_of(prior(), edge), {"T": 0}).factors


def motion():
    return ones_for(lambda x: imu.preintegrate([0.0, 0.1, 0.2], x, x), R)


def factors_of(text, format):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "graph").write_text(text, "utf-8")
        return list(io.read_graph(Path(folder, "graph"), format).factors)


TYPES = {
    "Solution": lambda: optim.Solution({"R": R}, np.ones(()), np.int32(3), np.True_),
    "Alignment": lambda: ones_for(fit.align_points, R, R),
    "RobustAlignment": lambda: ones_for(lambda x: fit.align_points_robust(x, x, 0.1), R),
    "RobustRotation": lambda: ones_for(lambda x: fit.align_vectors_robust(x, x, 0.1), R),
    "Reduced": lambda: jaxrot.so3.reduce(R),
    "Estimate": lambda: montecarlo.Estimate(R, R, 10**12),
    "Posterior": lambda: montecarlo.Posterior(R[0], R[1], None, None, R[2], 10**12),
    "Rotation": compat.Rotation.identity,
    "RigidTransform": compat.RigidTransform.identity,
    "Slerp": lambda: compat.Slerp([0, 1], compat.Rotation.identity(2)),
    "MatrixFisher": lambda: distributions.MatrixFisher(R),
    "Mixture": lambda: distributions.Mixture([0], distributions.MatrixFisher([R])),
    "PoseGraph": lambda: POSES,
    "Plan": lambda: posegraph.analyse(POSES),
    "Preintegrated": motion,
    "FactorGraph": lambda: graph_of(prior(loss=("huber", 2))),
    "a marginal": marginal,
    "an inertial factor": lambda: imu.factor(motion(), [[0, 1]]),
    "the factors of records": lambda: factors_of(RECORDS, "g2o"),
    "the factor of cameras": lambda: factors_of(BAL, "bal"),
    "a public residual": lambda: factorgraph.Factor(jaxrot.son.log, [("T", np.arange(2))]),
}
