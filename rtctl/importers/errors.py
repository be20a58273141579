"""The refusal of a record, with its cause as a code."""

from enum import Enum, auto

from rtctl.errors import InputError


class Defect(Enum):
    """Why a record cannot be used."""

    NO_ROWS = auto()
    UNSUPPORTED_FORMAT = auto()
    DECIMAL_MARK = auto()  # it is in doubt, or it is the delimiter too
    COLUMN_NOT_CHOSEN = auto()
    UNKNOWN_COLUMN = auto()
    DUPLICATE_COLUMN = auto()
    TIME_AS_SIGNAL = auto()
    NO_TIME = auto()
    TIME_UNIT = auto()  # it is in doubt, or it is no unit of time
    TIME_NOT_RISING = auto()
    UNEVEN_TIME = auto()
    NO_COMMON_TIME = auto()


class RecordError(InputError):
    """A refusal of a record. `cause` is None where a line, a cell or a flag tells enough."""

    def __init__(self, message: str, cause: Defect | None = None) -> None:
        super().__init__(message)
        self.cause = cause
