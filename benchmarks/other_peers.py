"""The core rows beside RoMa (PyTorch) and SciPy, which computes in float64 and has no backward."""

import importlib.util
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import peers, rows
from benchmarks.timing import ITEMS, cases, compiled, print_machine, print_table, race

SCIPY = peers.SCIPY | {"uniform sampling": lambda: Rotation.random(ITEMS).as_matrix()}


def roma_call(name: str, arrays: list[np.ndarray]):
    import roma
    import torch

    function = {
        "exp": roma.rotvec_to_rotmat,
        "log": roma.rotmat_to_rotvec,
        "quaternion → matrix": roma.unitquat_to_rotmat,
        "matrix → quaternion": roma.rotmat_to_unitquat,
        "Euler → matrix": partial(roma.euler_to_rotmat, "xyz"),
        "matrix → Euler": partial(roma.rotmat_to_euler, "xyz"),
        "quaternion product": roma.quat_product,
        "quaternion apply": partial(roma.quat_action, is_normalized=True),
        "matrix product": torch.matmul,
        "uniform sampling": partial(roma.random_rotmat, ITEMS),
        "projection": roma.special_procrustes,
    }[name.removesuffix(" backward")]
    tensors = [torch.tensor(x) for x in arrays]
    if not name.endswith("backward"):
        return partial(function, *tensors)
    cotangent, x = tensors[0], tensors[1].requires_grad_()
    return lambda: torch.autograd.grad(function(x), x, cotangent)


def main() -> None:
    print_machine()
    table = []
    for row in cases(rows.core(ITEMS) + rows.projection(ITEMS)):
        arrays = [np.array(x) for x in row.arguments if x.ndim]
        contenders = {"jaxrot": compiled(row.ours, *row.arguments)}
        if importlib.util.find_spec("roma"):
            contenders["RoMa"] = roma_call(row.name, arrays)
        if row.name in SCIPY:
            contenders["SciPy"] = partial(SCIPY[row.name], *(x.astype(float) for x in arrays))
        table.append(
            {"row": row.name} | {k: 1e9 * t / ITEMS for k, t in race(contenders, 1).items()}
        )
    print_table("ns per item (for RoMa, install the benchmarks-torch extra)", table)


if __name__ == "__main__":
    main()
