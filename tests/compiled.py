"""From a compiled program's text: its launches, and whether devices leave its loops together."""

import re
from typing import NamedTuple

# These only name or regroup buffers, or end what their `-start` began.
_FREE = re.compile(
    r"parameter|constant|tuple|get-tuple-element|bitcast|after-all|add-dependency|opt-barrier"
    r"|.*-done"
)
_COMPUTATION = re.compile(r"^(ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(r"^ +(ROOT )?(%\S+) = (.+?) ([a-z-]+)\((.*?)\)(.*)$", re.M)
_COLLECTIVE = r" (all-gather|all-reduce|all-to-all|collective-permute)(-start)?\("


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
        instructions = _INSTRUCTION.findall(bodies[name])
        return _total([of_instruction(kind, rest) for *_, kind, _, rest in instructions])

    return of_computation(next(name for is_entry, name, _ in found if is_entry))


def loops_with_collectives(text: str) -> dict[str, bool]:
    """For each such loop, whether its condition reads only counters and results of all-reduces.

    Any other float may differ between devices, for a GPU adds in no fixed order.
    """
    bodies = {name: body for _, name, body in _COMPUTATION.findall(text)}
    kinds, operands, elements, roots, loops = {}, {}, {}, {}, {}
    for computation, body in bodies.items():
        for root, name, shape, kind, inputs, rest in _INSTRUCTION.findall(body):
            kinds[name], operands[name] = (kind, shape), re.findall(r"%[\w.-]+", inputs)
            if root:
                roots[computation] = name
            if kind == "get-tuple-element":
                elements[name] = int(re.search(r"index=(\d+)", rest)[1])
            if kind == "while":
                loops[name] = re.search(r"condition=(%\S+), body=(%[\w.-]+)", rest).groups()
    homes = {name: x for x, body in bodies.items() for name in re.findall(r"(%\S+) = ", body)}

    def communicates(computation: str) -> bool:
        called = set(re.findall(r"%[\w.-]+", bodies[computation])) & set(bodies)
        return bool(re.search(_COLLECTIVE, bodies[computation])) or any(map(communicates, called))

    def is_shared(name: str, seen: set[str]) -> bool:
        (kind, shape), inputs = kinds[name], operands[name]
        if name in seen or kind in ("constant", "all-reduce", "all-reduce-done"):
            return True
        seen.add(name)
        if name in elements and kinds[inputs[0]][0] in ("parameter", "while"):
            # A part of a loop's state is what the loop starts from, or what its body gives.
            mine = (x for x in loops if x == inputs[0] or homes[name] in loops[x])
            tuples = [y for x in mine for y in (operands[x][0], roots[loops[x][1]])]
            return all(is_shared(operands[x][elements[name]], seen) for x in tuples)
        if name not in elements and re.match(r"\(?f\d", shape) and kind != "parameter":
            return False
        return all(is_shared(x, seen) for x in inputs)

    return {
        name: is_shared(roots[condition], set())
        for name, (condition, body) in loops.items()
        if communicates(body)
    }
