"""What a program launches on a GPU, read from its compiled text."""

import re
from typing import NamedTuple

# These only name or regroup buffers, or end what their `-start` began.
_FREE = re.compile(
    r"parameter|constant|tuple|get-tuple-element|bitcast|after-all|add-dependency|opt-barrier"
    r"|.*-done"
)
_COMPUTATION = re.compile(r"^(ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(r"^ +(?:ROOT )?%\S+ = .+? ([a-z-]+)\((.*)$", re.M)


class Cost(NamedTuple):
    launches: int = 0
    """Kernels, library calls and copies. A loop's body counts once for each of its turns."""
    estimate: float = 0.0
    """XLA's model of the kernels' time in µs. It leaves out launching, library calls and copies."""
    open_loops: int = 0
    """Those with no known trip count, which ask the host after each turn. They count one turn."""


def _total(costs: list[Cost]) -> Cost:
    return Cost(*map(sum, zip(Cost(), *costs, strict=True)))


def cost_of(text: str) -> Cost:
    """The estimate needs `--xla_gpu_collect_cost_model_stats`."""
    found = _COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in found}

    def of_instruction(kind: str, rest: str) -> Cost:
        def called(role: str) -> list[Cost]:
            names = re.search(rf"{role}=(\{{.*?\}}|%[\w.-]+)", rest)[1]
            return list(map(of_computation, re.findall(r"%[\w.-]+", names)))

        if kind == "while":
            if trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', rest):
                (body,), n = called("body"), int(trips[1])
                return Cost(n * body.launches, n * body.estimate, body.open_loops)
            return _total([*called("body"), *called("condition"), Cost(open_loops=1)])
        if kind == "conditional":
            return max(called("branch_computations"))
        if kind == "call":
            return called("to_apply")[0]
        # The first time on a line is the model's, and any second one a lower bound.
        time = re.search(r'"exec_time_us":([\d.e+-]+)', rest)
        return Cost() if _FREE.fullmatch(kind) else Cost(1, float(time[1]) if time else 0.0)

    def of_computation(name: str) -> Cost:
        return _total([of_instruction(*x) for x in _INSTRUCTION.findall(bodies[name])])

    return of_computation(next(name for is_entry, name, _ in found if is_entry))
