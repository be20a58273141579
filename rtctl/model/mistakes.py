"""The refusals of a key, with their cause as a code, so that nobody need read their message."""

from enum import Enum, auto

from rtctl.errors import FieldError, InvalidKeyError


class Mistake(Enum):
    """What is wrong at a key or a line."""

    # The file and its YAML
    MISSING_FILE = auto()
    EMPTY_FILE = auto()
    WRONG_KIND_OF_FILE = auto()
    YAML_SYNTAX = auto()
    UNCLOSED_BRACKET = auto()
    TAB_INDENTATION = auto()
    INVALID_CHARACTER = auto()
    YAML_TAG = auto()
    SECOND_DOCUMENT = auto()
    TOO_LARGE = auto()

    # Keys and names
    UNKNOWN_KEY = auto()
    MISSING_KEY = auto()
    DUPLICATE_KEY = auto()
    MISPLACED_KEY = auto()
    CONFLICTING_KEYS = auto()
    NO_EFFECT = auto()
    UNKNOWN_NAME = auto()
    INVALID_NAME = auto()
    RESERVED_NAME = auto()
    NAME_COLLISION = auto()

    # Values
    MISSING_VALUE = auto()
    WRONG_SHAPE = auto()  # a single value, a list or a section in place of another
    NOT_AN_INTEGER = auto()
    OUT_OF_RANGE = auto()
    OUTSIDE_WINDOW = auto()  # of limits.position
    AFTER_THE_END = auto()
    OVERFLOW = auto()
    JUMP = auto()
    NEVER_AT_REST = auto()  # the axis would move at its safe output
    NO_COIL = auto()
    NOT_SEARCHABLE = auto()

    # Wiring
    NO_REFERENCE = auto()
    PRIVATE_SIGNAL = auto()
    UNREADABLE_SIGNAL = auto()
    UNIT_MISMATCH = auto()
    ALGEBRAIC_LOOP = auto()
    UNDRIVEN = auto()
    ALREADY_DRIVEN = auto()

    # A user's code
    PYTHON_SYNTAX = auto()
    COMPILE_ERROR = auto()
    ALLOCATES = auto()
    PRINTS = auto()
    RAISES = auto()
    EXTERNAL_CALL = auto()
    OUTPUT_NOT_SET = auto()
    CODE_FROM_LOG = auto()
    CODE_CHANGED = auto()


class ModelError(FieldError):
    """A value breaks an invariant of the model."""

    def __init__(self, key: str, message: str, cause: Enum | None = None) -> None:
        super().__init__(key, message)
        self.cause = cause


class ConfigError(InvalidKeyError):
    """A refusal of an experiment, a rig or a study.

    `problem` is the message without its place and key. `cause` is a `Mistake`, or the code of the
    reader that refused a quantity or a record, or None where the key tells enough. If several keys
    are wrong, these fields describe the first, and `others` holds the rest.
    """

    def __init__(
        self,
        message: str,
        place: str = "",
        key: tuple[str | int, ...] = (),
        problem: str = "",
        cause: Enum | None = None,
    ) -> None:
        super().__init__(message, place, key)
        self.problem = problem
        self.cause = cause
        self.others: tuple[ConfigError, ...] = ()

    @classmethod
    def joined(cls, errors: "list[ConfigError]", *advice: str) -> "ConfigError":
        """Returns one refusal with a line for each of `errors`, and then the `advice`."""
        first, *others = errors
        message = "\n".join([*map(str, errors), *advice])
        error = cls(message, first.place, first.key, first.problem, first.cause)
        error.others = tuple(others)
        return error


def cause_of(error: BaseException | None) -> Enum | None:
    """Returns the code that an error carries, or None if it has none."""
    cause = getattr(error, "cause", None)
    return cause if isinstance(cause, Enum) else None
