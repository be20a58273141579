"""A value of the code being written, and what is known of it beforehand."""

import operator
import re
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

from rtctl.simd.listing import SHARED, Unsupported

OUTSIDE = frozenset([range(0)])  # as `Value.within`: a table's numbers, or a constant array
_MOST = 4096  # possible numbers that are kept track of

_UNSIGNED: dict[str, Callable[..., Any]] = {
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
_SIGNED: dict[str, Callable[..., Any]] = {
    **{f"icmp s{name}": getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    "smin": min,
    "smax": max,
    "sext": int,
    "ashr": lambda number, by: number >> abs(by),
}


class Value(NamedTuple):
    """One number if it is the same in every lane, and else a vector."""

    kind: str  # a pointer is an i64
    text: str
    varies: bool = False
    among: frozenset[int] = (
        frozenset()
    )  # all that an integer may be, without sign; empty if that is not known
    because: frozenset[int] = frozenset()  # the words of the image from which `among` follows
    within: frozenset[range] = (
        frozenset()
    )  # the words of each record into which an address may point
    word: int | None = None  # that it was loaded from

    @property
    def known(self) -> int | None:
        return min(self.among) if len(self.among) == 1 else None


def plain(kind: str) -> str:
    if not re.fullmatch(rf"i\d+|double|float|ptr|{SHARED}", kind):
        raise Unsupported(kind)
    return "i64" if kind in ("ptr", SHARED) else kind


def integer(number: int, kind: str = "i64") -> Value:
    number %= 2 ** int(kind[1:])
    return Value(kind, str(number), among=frozenset([number]))


TRUE, FALSE = integer(1, "i1"), integer(0, "i1")


def possible(opcode: str, kind: str, *operands: Value) -> frozenset[int]:
    """What the result may be."""
    first, last = operands[0], operands[-1]
    if (
        opcode == "and" and not first.among and 1 < (last.known or 0) < _MOST
    ):  # as the index of a ring is
        return frozenset(number & (last.known or 0) for number in range(_MOST))
    if opcode == "urem" and 0 < (last.known or 0) <= _MOST:
        return frozenset(range(last.known or 0))
    function = _UNSIGNED.get(opcode) or _SIGNED.get(opcode)
    if (
        function is None
        or not (first.among and last.among)
        or sum(len(each.among) > 2 for each in operands) > 1
    ):
        return frozenset()
    top, sign = 2 ** int(kind[1:]), 2 ** (int(first.kind[1:]) - 1) * (opcode in _SIGNED)
    cases = product(*([(number ^ sign) - sign for number in each.among] for each in operands))
    return _few({function(*case) % top for case in cases})


def one_of(value: Value, choices: Sequence[Value]) -> Value:
    """`value` with what is known of it, given that it is one of the `choices`."""
    if all(each.among for each in choices):
        among = _few({number for each in choices for number in each.among})
        value = value._replace(
            among=among, because=frozenset().union(*(each.because for each in choices))
        )
    addresses = [each for each in choices if each.text != "0"]
    if all(each.within for each in addresses):
        value = value._replace(within=frozenset().union(*(each.within for each in addresses)))
    return value


def _few(numbers: set[int]) -> frozenset[int]:
    return frozenset(numbers if len(numbers) <= _MOST else ())
