"""Reads LLVM's text form, as far as numba's optimised code needs it."""

import re
from functools import lru_cache
from typing import NamedTuple

SHARED = "shared"  # the type of a pointer to numbers that lie outside the runs' records
_NAMED = re.compile(r'([%@]|^)"([^"\n]*)"', re.MULTILINE)
_FUNCTION = re.compile(r"^define [^@]*(@[-\w.$]+)\((.*)\)[^()\n]*\{\n((?s:.*?))^\}", re.MULTILINE)
_CONSTANT = re.compile(
    r'^(@[-\w.$]+) = [^=\n]*?\bconstant (\[\d+ x \w+\] (?:c"|\[|zero).*)', re.MULTILINE
)
_INSTRUCTION = re.compile(r"(?:(%\S+) = )?(?:tail |notail )?(\w+) ?(.*)")
_WITHOUT_EFFECT = re.compile(
    r"\b(?:nuw|nsw|nusw|exact|disjoint|nneg|samesign|inbounds|atomic|acquire|release|noundef|nonnull)\b ?"
    r"|\brange\(.*?\) |, align \d+|, !\w.*| #\d+"
)
_INEXACT = re.compile(r"\b(?:fast|contract|reassoc|arcp|afn|nsz|nnan|ninf|volatile) ")
_CARRYING = re.compile(
    r"(%\S+) = .*call .*@llvm\.u(add|sub)\.with\.overflow\.\w+\((\w+) (\S+), \w+ (\S+)\).*"
)
_NUMBER_AS_POINTER = re.compile(
    r"inttoptr \(i64 (-?\d+) to ptr\)"
)  # the word that reports a bad index
_PICKED = re.compile(r"extractvalue \{ (\w+), i1 \} (%\S+), ([01])")
_SIZES = {"float": 4, "double": 8, "ptr": 8} | {f"i{8 * size}": size for size in range(1, 9)}


class Unsupported(Exception):
    """Code that has no form for vectors. A run that gets there is repeated alone."""


class Operand(NamedTuple):
    kind: str
    text: str


class Instruction(NamedTuple):
    result: str
    opcode: str
    rest: str

    @property
    def is_indirect(self) -> bool:
        """Whether it calls a function by its address."""
        return self.opcode == "call" and bool(re.search(r"%[-\w.$]+\(", self.rest))

    @property
    def targets(self) -> list[str]:
        return re.findall(r"label (%[-\w.$]+)", self.rest)

    @property
    def incoming(self) -> dict[str, str]:
        """A phi's value, by the block that it comes from."""
        return {block: value for value, block in re.findall(r"\[ (.*?), (%[-\w.$]+) \]", self.rest)}


class Function(NamedTuple):
    parameters: list[Operand]
    blocks: dict[str, list[Instruction]]  # the first is the entry


class Listing:
    def __init__(self, text: str) -> None:
        (entry,) = re.findall(r'^define [^@]*@"?cfunc\.([^"(]*)', text, re.MULTILINE)
        self.entry = f"@{entry}"  # the function behind the C wrapper
        text = _NAMED.sub(lambda match: f"{match[1]}q{match[2].encode().hex()}", text)
        text = re.sub(
            r"\n    (?=i\d)|\n  (?=\])", " ", text.replace("ptr addrspace(1)", SHARED)
        )  # a switch's cases
        text = _PICKED.sub(_pick, _CARRYING.sub(_with_carry, text))
        text = _NUMBER_AS_POINTER.sub(r"\1", text)
        self.constants = dict(_CONSTANT.findall(text))
        self._functions = {
            name: (parameters, body) for name, parameters, body in _FUNCTION.findall(text)
        }

    def __contains__(self, name: str) -> bool:
        return name in self._functions

    def function(self, name: str) -> Function:
        parameters, body = self._functions[name]
        blocks: dict[str, list[Instruction]] = {}
        for line in filter(None, body.split("\n")):
            if not line.startswith(" "):
                blocks[f"%{line.partition(':')[0]}"] = []
            elif match := _INSTRUCTION.fullmatch(_WITHOUT_EFFECT.sub("", line.strip())):
                opcode = "inexact" if _INEXACT.search(match[3]) else match[2]
                blocks[next(reversed(blocks))].append(Instruction(match[1] or "", opcode, match[3]))
        return Function([operand(each) for each in split(parameters)], blocks)


def _with_carry(match: re.Match[str]) -> str:
    """The pair that LLVM makes of a loop's count and its test, as two instructions."""
    pair, opcode, kind, left, right = match.groups()
    below = f"{pair}.part0, {left}" if opcode == "add" else f"{left}, {right}"
    return (
        f"{pair}.part0 = {opcode} {kind} {left}, {right}\n  {pair}.part1 = icmp ult {kind} {below}"
    )


def _pick(match: re.Match[str]) -> str:
    return f"freeze {'i1' if match[3] == '1' else match[1]} {match[2]}.part{match[3]}"


@lru_cache(1 << 15)
def split(text: str) -> list[str]:
    """At the commas that are not in brackets."""
    parts, depth, start = [], 0, 0
    for match in re.finditer(r"[][(){}<>,]", text + ","):
        depth += (match[0] in "[({<") - (match[0] in "])}>")
        if match[0] == "," and not depth:
            parts.append(text[start : match.start()].strip())
            start = match.end()
    return [part for part in parts if part]


def operand(text: str) -> Operand:
    """Its type comes first and its value last, with any attributes between."""
    words = text.split()
    return Operand(words[0], words[-1])


def size_of(kind: str) -> int:
    """In bytes."""
    if match := re.fullmatch(r"\[(\d+) x (.*)\]", kind):
        return int(match[1]) * size_of(match[2])
    if size := _SIZES.get(kind):
        return size
    raise Unsupported(kind)
