"""The values of the widened code, and what is known of each at compile time.

An integer carries the set of numbers that it may be. That is how branches on the runs' settings are
decided beforehand, and how the fields that an index may reach are found.
"""

import operator
import re
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

from rtctl.simd.errors import Unsupported
from rtctl.simd.listing import SHARED

OUTSIDE = frozenset([range(0)])  # the `within` of an address in a table, or in a constant array
_MAX_CANDIDATES = 4096  # an integer that may be more numbers than this counts as unknown

# What LLVM's operations do to Python's integers, by whether they read their operands as signed.
_UNSIGNED: dict[str, Callable[..., int]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "xor")},
    **{
        f"icmp {name}": getattr(operator, name[-2:])
        for name in ("eq", "ne", "ult", "ule", "ugt", "uge")
    },
    "and": operator.and_,
    "or": operator.or_,
    "umin": min,
    "umax": max,
    "trunc": int,
    "zext": int,
    "freeze": int,
    "shl": lambda number, by: number << min(by, 64),
    "lshr": operator.rshift,
}
_SIGNED: dict[str, Callable[..., int]] = {
    **{f"icmp s{name}": getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    "smin": min,
    "smax": max,
    "sext": int,
    "ashr": lambda number, by: number >> abs(by),
}


class Value(NamedTuple):
    """An operand in LLVM's text: a scalar if it is the same in every lane, and else a vector."""

    kind: str  # the scalar type. A pointer is an i64
    text: str
    varies: bool = False  # whether it is a vector
    candidates: frozenset[int] = frozenset()  # all that it may be, unsigned. Empty if unknown
    depends_on: frozenset[int] = frozenset()  # the image's words from which `candidates` follow
    within: frozenset[range] = frozenset()  # of an address: the records that it may point into
    word: int | None = None  # the image's word that it was loaded from

    @property
    def known(self) -> int | None:
        """Its number, if there is only one candidate."""
        return min(self.candidates) if len(self.candidates) == 1 else None


def scalar_kind(kind: str) -> str:
    """Returns the type that stands for `kind` in the widened code. Raises `Unsupported`."""
    if not re.fullmatch(rf"i\d+|double|float|ptr|{SHARED}", kind):
        raise Unsupported(kind)
    return "i64" if kind in ("ptr", SHARED) else kind


def bit_width(kind: str) -> int:
    """Returns the bits of an integer type, such as 64 for "i64"."""
    return int(kind[1:])


def integer(number: int, kind: str = "i64") -> Value:
    """Returns a constant. A negative number wraps around."""
    number %= 2 ** bit_width(kind)
    return Value(kind, str(number), candidates=frozenset([number]))


TRUE = integer(1, "i1")
FALSE = integer(0, "i1")


def possible_results(opcode: str, kind: str, *operands: Value) -> frozenset[int]:
    """Returns the candidates of an operation's result. The set is empty if they are unknown."""
    first = operands[0]
    last = operands[-1]
    constant = last.known or 0
    # A mask or a remainder bounds even an unknown number, as in the index of a ring buffer.
    if opcode == "and" and not first.candidates and 1 < constant < _MAX_CANDIDATES:
        return frozenset(number & constant for number in range(_MAX_CANDIDATES))
    if opcode == "urem" and 0 < constant <= _MAX_CANDIDATES:
        return frozenset(range(constant))

    function = _UNSIGNED.get(opcode) or _SIGNED.get(opcode)
    if function is None or not first.candidates or not last.candidates:
        return frozenset()
    wide_operands = [operand for operand in operands if len(operand.candidates) > 2]
    if len(wide_operands) > 1:  # there would be too many combinations
        return frozenset()
    sign_bit = 0
    if opcode in _SIGNED:
        sign_bit = 2 ** (bit_width(first.kind) - 1)
    numbers = [_sign_extend(operand.candidates, sign_bit) for operand in operands]
    modulus = 2 ** bit_width(kind)
    return _unless_too_many({function(*case) % modulus for case in product(*numbers)})


def _sign_extend(numbers: frozenset[int], sign_bit: int) -> list[int]:
    return [(number ^ sign_bit) - sign_bit for number in numbers]


def one_of(value: Value, choices: Sequence[Value]) -> Value:
    """Returns `value` with what is known of it, given that it is one of the `choices`."""
    if all(choice.candidates for choice in choices):
        candidates = set[int]().union(*(choice.candidates for choice in choices))
        depends_on = frozenset[int]().union(*(choice.depends_on for choice in choices))
        value = value._replace(candidates=_unless_too_many(candidates), depends_on=depends_on)
    addresses = [choice for choice in choices if choice.text != "0"]  # null points nowhere
    if all(address.within for address in addresses):
        within = frozenset[range]().union(*(address.within for address in addresses))
        value = value._replace(within=within)
    return value


def _unless_too_many(numbers: set[int]) -> frozenset[int]:
    return frozenset(numbers if len(numbers) <= _MAX_CANDIDATES else ())
