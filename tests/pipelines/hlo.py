"""Reading the collectives out of a compiled program."""

import math
import re
from typing import NamedTuple

_COLLECTIVE = re.compile(
    r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)
_CALLED = re.compile(r"%([\w.\-]+)")


class Collective(NamedTuple):
    kind: str
    sizes: tuple[int, ...]  # numbers in each operand of its result
    loops: int  # how many loops enclose it
    optional: bool  # whether a branch encloses it within the innermost of them
    audit: bool  # whether it belongs to the closing search of a linear fit without a dual
    confirms: bool  # whether it belongs to the search that confirms a stop


def collectives(compiled):
    text = compiled.as_text()
    blocks = re.findall(r"^(ENTRY )?%([\w.\-]+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    bodies = {name: body for _, name, body in blocks}

    def walk(name, loops, optional):
        for line in bodies[name].splitlines():
            if found := _COLLECTIVE.search(line):
                shapes = re.findall(r"\[([\d,]*)\]", found[1])
                sizes = tuple(math.prod(int(n) for n in shape.split(",") if n) for shape in shapes)
                scopes = "/audit/" in line, "/confirmation/" in line
                yield Collective(found[2], sizes, loops, optional, *scopes)
            loop, branch = " while(" in line, " conditional(" in line
            for called in set(_CALLED.findall(line)) & bodies.keys():
                yield from walk(called, loops + loop, (optional and not loop) or branch)

    return list(walk(next(name for entry, name, _ in blocks if entry), 0, False))
