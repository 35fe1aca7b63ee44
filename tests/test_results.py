"""Users can name the type of every result."""

import inspect

import jax
import numpy as np

import jaxrot
from jaxrot import fit, io, se3, so3


def test_each_of_our_classes_that_a_function_returns_is_public():
    modules = [getattr(jaxrot, name) for name in jaxrot.__all__]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    functions = filter(inspect.isfunction, public)
    returned = {inspect.signature(f, eval_str=True).return_annotation for f in functions}
    ours = {x for x in returned if inspect.isclass(x) and x.__module__.startswith("jaxrot.")}
    assert fit.Alignment in ours
    assert ours <= set(public)


def test_the_results_have_those_types(tmp_path):
    x = np.eye(3)
    io.write_trajectory(tmp_path / "path.txt", se3.identity(1), [0.0])
    assert isinstance(io.read_trajectory(tmp_path / "path.txt"), io.Trajectory)
    for kind, call in {
        so3.Reduced: lambda: so3.reduce(x),
        fit.Alignment: lambda: fit.align_points(x, x),
        fit.RobustAlignment: lambda: fit.align_points_robust(x, x, 0.1),
        fit.RobustRotation: lambda: fit.align_vectors_robust(x, x, 0.1),
    }.items():
        assert isinstance(jax.eval_shape(call), kind)
