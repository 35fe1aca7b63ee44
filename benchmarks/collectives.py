"""Whether all devices must leave a compiled loop together."""

import re

_COLLECTIVE = r" (all-gather|all-reduce|all-to-all|collective-permute)(-start)?\("
_INSTRUCTION = r"^ +(ROOT )?(%\S+) = (.+?) ([a-z-]+)\((.*?)\)(.*)$"


def loops_with_collectives(text: str) -> dict[str, bool]:
    """For each such loop, whether its condition reads only counters and results of all-reduces.

    Any other float may differ between devices, for a GPU adds in no fixed order.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    kinds, operands, elements, roots, loops = {}, {}, {}, {}, {}
    for computation, body in bodies.items():
        for root, name, shape, kind, inputs, rest in re.findall(_INSTRUCTION, body, re.M):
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
