"""The errors that reach a user as one message, without a traceback, and help for their wording."""

from collections.abc import Iterable
from difflib import get_close_matches

UNSAFE_MESSAGE = "THE OUTPUT IS NOT CONFIRMED SAFE: switch the amplifier off"
BACKSLASH_HINT = "between double quotes, YAML takes \\ for an escape, so write the path with /"

_SHELL_CHARACTERS = frozenset(" &;,()[]{}<>|'#")


class RtctlError(Exception):
    """A refusal: nothing was energised. The message says where, what is wrong, and what to do."""


class InputError(RtctlError):
    """A file, flag or argument is wrong."""


class InvalidKeyError(InputError):
    """A key of a file or of an override is wrong."""

    def __init__(self, message: str, place: str = "", key: tuple[str | int, ...] = ()) -> None:
        super().__init__(message)
        self.place = place  # the file and its line, or the override
        self.key = key  # the path to the key, such as ("controller", "kp")


class RigError(RtctlError):
    """The rig or this PC cannot do what was asked."""


class FieldError(ValueError):
    """Raised while options are validated, to say which of their keys is wrong.

    `key` is relative to those options, and dotted if it is nested. The loader adds the file and
    the line.
    """

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def suggest(word: str, known: Iterable[str]) -> str:
    """Returns the hint for an unknown name: the nearest of the `known` names, or else them all."""
    by_lower_case = {name.lower(): name for name in known}
    if not by_lower_case:
        return "remove it"
    nearest = get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f'did you mean "{by_lower_case[nearest[0]]}"?'
    return f"choose from {', '.join(by_lower_case.values())}"


def command_word(path: object) -> str:
    """Returns a path as it must be typed in a command. Every shell reads double quotes."""
    text = str(path)
    if _SHELL_CHARACTERS.isdisjoint(text):
        return text
    return f'"{text}"'


def printable(text: object) -> str:
    """Returns the text with control characters escaped, so that it cannot command a terminal."""
    return "".join(map(_escape, str(text)))


def _escape(character: str) -> str:
    if character.isprintable() or character == "\n":
        return character
    return ascii(character)[1:-1]  # without the quotes
