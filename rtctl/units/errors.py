"""The refusal of a number or a unit, with its cause as a code."""

from enum import Enum, auto


class QuantityFault(Enum):
    """Why a text is not the quantity that was needed."""

    NOT_A_SCALAR = auto()  # a list, a section, a boolean or nothing
    NOT_FINITE = auto()  # also a word in place of a number
    MALFORMED_NUMBER = auto()  # such as 1.2.3
    OVERFLOW = auto()
    AMBIGUOUS = auto()  # such as 0,4 or 1:30
    MIXED_UNITS = auto()  # a bare number beside one in a scaled unit
    MISSING_UNIT = auto()
    WRONG_UNIT = auto()
    NOT_SI = auto()


class QuantityError(ValueError):
    """A number or a unit cannot be read."""

    def __init__(self, message: str, cause: QuantityFault | None = None) -> None:
        super().__init__(message)
        self.cause = cause
