"""Parses LLVM's text form into functions, blocks and instructions, as far as numba's code needs."""

import re
from functools import lru_cache
from typing import NamedTuple

from rtctl.simd.errors import Unsupported

SHARED = "shared"  # the type of a pointer to numbers that lie outside the runs' records
_QUOTED_NAME = re.compile(r'([%@]|^)"([^"\n]*)"', re.MULTILINE)
_FUNCTION = re.compile(r"^define [^@]*(@[-\w.$]+)\((.*)\)[^()\n]*\{\n((?s:.*?))^\}", re.MULTILINE)
_CONSTANT = re.compile(
    r'^(@[-\w.$]+) = [^=\n]*?\bconstant (\[\d+ x \w+\] (?:c"|\[|zero).*)', re.MULTILINE
)
_INSTRUCTION = re.compile(r"(?:(%\S+) = )?(?:tail |notail )?(\w+) ?(.*)")
# Flags, attributes and metadata that the widened code can do without.
_WITHOUT_EFFECT = re.compile(
    r"\b(?:nuw|nsw|nusw|exact|disjoint|nneg|samesign|inbounds"
    r"|atomic|acquire|release|noundef|nonnull)\b ?"
    r"|\brange\(.*?\) |, align \d+|, !\w.*| #\d+"
)
# With these flags, a vector instruction need not give the same bits as a scalar one.
_INEXACT = re.compile(r"\b(?:fast|contract|reassoc|arcp|afn|nsz|nnan|ninf|volatile) ")
_WITH_OVERFLOW = re.compile(
    r"(%\S+) = .*call .*@llvm\.u(add|sub)\.with\.overflow\.\w+\((\w+) (\S+), \w+ (\S+)\).*"
)
_NUMBER_AS_POINTER = re.compile(
    r"inttoptr \(i64 (-?\d+) to ptr\)"
)  # the word that reports a bad index
_EXTRACTION = re.compile(r"extractvalue \{ (\w+), i1 \} (%\S+), ([01])")
_SIZES = {"float": 4, "double": 8, "ptr": 8} | {f"i{8 * size}": size for size in range(1, 9)}


class Operand(NamedTuple):
    kind: str
    text: str


class Instruction(NamedTuple):
    result: str
    opcode: str
    rest: str

    @property
    def is_indirect(self) -> bool:
        """Whether the instruction calls a function by its address."""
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
    """The module that numba has made of one compiled function, with its helpers."""

    def __init__(self, text: str) -> None:
        (entry,) = re.findall(r'^define [^@]*@"?cfunc\.([^"(]*)', text, re.MULTILINE)
        self.entry = f"@{entry}"  # the function behind the C wrapper
        text = _QUOTED_NAME.sub(lambda match: f"{match[1]}q{match[2].encode().hex()}", text)
        text = re.sub(
            r"\n    (?=i\d)|\n  (?=\])", " ", text.replace("ptr addrspace(1)", SHARED)
        )  # a switch's cases
        text = _EXTRACTION.sub(_rewrite_extraction, _WITH_OVERFLOW.sub(_rewrite_overflow, text))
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
        return Function([operand(text) for text in split(parameters)], blocks)


def _rewrite_overflow(match: re.Match[str]) -> str:
    """Rewrites a sum or difference with overflow, which gives a pair, as two instructions."""
    pair, opcode, kind, left, right = match.groups()
    comparison = f"{pair}.part0, {left}" if opcode == "add" else f"{left}, {right}"
    result = f"{pair}.part0 = {opcode} {kind} {left}, {right}"
    overflow = f"{pair}.part1 = icmp ult {kind} {comparison}"
    return f"{result}\n  {overflow}"


def _rewrite_extraction(match: re.Match[str]) -> str:
    return f"freeze {'i1' if match[3] == '1' else match[1]} {match[2]}.part{match[3]}"


@lru_cache(1 << 15)
def split(text: str) -> list[str]:
    """Splits the text at the commas that are not in brackets."""
    parts = []
    depth = 0
    start = 0
    for match in re.finditer(r"[][(){}<>,]", text + ","):
        if match[0] in "[({<":
            depth += 1
        elif match[0] in "])}>":
            depth -= 1
        elif not depth:
            parts.append(text[start : match.start()].strip())
            start = match.end()
    return [part for part in parts if part]


def operand(text: str) -> Operand:
    """Parses an operand: its type comes first and its value last, with any attributes between."""
    words = text.split()
    return Operand(words[0], words[-1])


def size_of(kind: str) -> int:
    """Returns the size of a type in bytes. Raises `Unsupported` for a structure or a vector."""
    match = re.fullmatch(r"\[(\d+) x (.*)\]", kind)
    if match:
        return int(match[1]) * size_of(match[2])
    if kind in _SIZES:
        return _SIZES[kind]
    raise Unsupported(kind)
