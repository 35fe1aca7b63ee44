"""NIST's 27 nonlinear regressions in $JAXROT_DATA/nist, each from its two starts, beside SciPy.

The score is the number of right digits in the worst parameter. Four count as solved.
"""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from benchmarks.timing import cases, print_machine, print_table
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


def by_scipy(problem: Regression, start: np.ndarray) -> tuple[np.ndarray, bool]:
    value, jacobian = jax.jit(problem.residual), jax.jit(jax.jacfwd(problem.residual))
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": MOST_STEPS}
    with np.errstate(all="ignore"):
        found = optimize.least_squares(value, start, jacobian, args=(problem.data.T,), **tight)
    return found.x, found.success


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    solvers = {"least_squares": by_least_squares, "factorgraph": by_factorgraph, "SciPy": by_scipy}
    table, runs = [], {name: [] for name in solvers}
    for path in cases(sorted(Path(os.environ["JAXROT_DATA"], "nist").glob("*.dat"))):
        problem = read(path)
        for k, start in enumerate(problem.starts, start=1):
            for name, solve in solvers.items():
                found, converged = solve(problem, start)
                runs[name].append((problem.digits(found), converged))
            table.append({"run": f"{path.stem} {k}"} | {name: x[-1][0] for name, x in runs.items()})
    print_table("right digits", table)
    summary = [
        {
            "solver": name,
            "solved": sum(digits >= 4 for digits, _ in results),
            "converged but wrong": sum(digits < 4 and claim for digits, claim in results),
            "mean digits": np.mean([digits for digits, _ in results]),
        }
        for name, results in runs.items()
    ]
    print_table(f"of {len(table)} runs", summary)


if __name__ == "__main__":
    main()
