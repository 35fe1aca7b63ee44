"""NIST's nonlinear regressions. The score is the number of right digits in the worst parameter."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrot import factorgraph, optim

MOST_STEPS = 2000
CERTIFIED_DIGITS = 11


class Regression(NamedTuple):
    residual: Callable
    """Of the parameters and one row of the data, or all its columns."""
    data: np.ndarray
    starts: np.ndarray
    certified: np.ndarray

    def digits(self, found) -> float:
        worst = np.max(abs(np.asarray(found, float) / self.certified - 1))
        return float(np.clip(-np.log10(np.nan_to_num(worst, nan=1) + 1e-300), 0, CERTIFIED_DIGITS))


def read(path: Path) -> Regression:
    """The model is the file's own line, which is Python but for its brackets."""
    text = path.read_text()
    left, right = re.search(r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", text, re.M | re.S).groups()
    formula = " ".join(f"{right} - {left}".replace("[", "(").replace("]", ")").split())
    table = np.array([x.split()[:3] for x in re.findall(r"^\s*b\d =(.*)", text, re.M)], float)
    columns, *rows = text.rsplit("Data:", 1)[1].strip().splitlines()
    functions = {name: getattr(jnp, name) for name in ("exp", "log", "sin", "cos", "arctan", "pi")}

    def residual(b, row):
        names = {f"b{k + 1}": b[k] for k in range(len(table))}
        return eval(formula, functions | names | dict(zip(columns.split(), row, strict=True)))

    certified = table[:, 2]
    if path.stem == "Roszman1" and certified[0] > 1:  # On another branch of the arctangent.
        certified[0] -= 1
    return Regression(residual, np.loadtxt(rows), table[:, :2].T, certified)


def by_least_squares(problem: Regression, start: np.ndarray) -> tuple[np.ndarray, bool]:
    found = optim.least_squares(
        problem.residual, start, None, (problem.data.T,), max_steps=MOST_STEPS
    )
    return found.params, bool(found.converged)


def by_factorgraph(problem: Regression, start: np.ndarray) -> tuple[np.ndarray, bool]:
    factor = factorgraph.Factor(problem.residual, [("b", 0)], (problem.data,))
    graph = factorgraph.FactorGraph({"b": start[None]}, {"b": None}, [factor])
    found = factorgraph.solve(graph, max_steps=MOST_STEPS)
    return found.params["b"][0], bool(found.converged)
