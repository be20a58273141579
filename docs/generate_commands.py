"""Writes the reference in commands.md from the commands' own help. `make docs` runs it.

The page's head, down to `MARKER`, is written by hand and is kept as it is.
"""

import textwrap
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import typer
from typer.core import TyperCommand, TyperGroup

from rtctl.cli import app

PAGE = Path(__file__).with_name("commands.md")
MARKER = "<!-- `make docs` generates the rest of this page from the commands' help. -->\n"
PAGE_WIDTH = 120  # columns, as in the other pages
COMMON_OPTION_USES = 3  # an option that this many commands share is described only once
EXAMPLE_PREFIX = "Example: "


class Parameter(NamedTuple):
    """An argument or an option, as `--help` shows it."""

    usage: str
    meaning: str


class Command(NamedTuple):
    """The help of one command."""

    name: str  # with the words before it, such as "rtctl design pid"
    paragraphs: list[str]
    parameters: list[Parameter]


def read_commands(group: TyperGroup, prefix: str) -> Iterator[Command]:
    """Yields the help of each command in a group, and in the groups inside it."""
    for word, command in group.commands.items():
        name = f"{prefix} {word}"
        if isinstance(command, TyperGroup):
            yield from read_commands(command, name)
        else:
            paragraphs = [" ".join(text.split()) for text in command.help.split("\n\n")]
            yield Command(name, paragraphs, list(read_parameters(command)))


def read_parameters(command: TyperCommand) -> Iterator[Parameter]:
    """Yields a command's arguments and options, except the hidden ones and `--help`."""
    context = typer.Context(command)
    for parameter in command.params:
        record = parameter.get_help_record(context)
        if record is None:
            continue
        usage, meaning = record
        if parameter.param_type_name == "argument":
            usage = usage.split()[0]  # what follows is its Python type
        yield Parameter(usage, " ".join(meaning.split()))


def all_commands() -> list[Command]:
    return list(read_commands(typer.main.get_command(app), "rtctl"))


def find_common_options(commands: list[Command]) -> list[Parameter]:
    """Returns the options to describe only once, in the order of their flags.

    A flag with two frequent meanings, such as `--rate`, stays with each command.
    """
    uses = Counter()
    for command in commands:
        uses.update(parameter for parameter in command.parameters if parameter.usage[0] == "-")
    frequent = [option for option, count in uses.items() if count >= COMMON_OPTION_USES]
    meanings = Counter(option.usage for option in frequent)
    return sorted(option for option in frequent if meanings[option.usage] == 1)


def wrap(text: str) -> str:
    return textwrap.fill(text, PAGE_WIDTH, break_on_hyphens=False)


def format_table(parameters: list[Parameter]) -> str:
    rows = ["| Argument or option | Meaning |", "|---|---|"]
    for usage, meaning in parameters:
        escaped = meaning.replace("|", r"\|").replace("<", "&lt;")
        rows.append(f"| `{usage}` | {escaped} |")
    return "\n".join(rows)


def format_command(command: Command, common_options: list[Parameter]) -> Iterator[str]:
    """Yields the Markdown paragraphs of one command's section."""
    yield f"## `{command.name}`"
    for paragraph in command.paragraphs:
        if paragraph.startswith(EXAMPLE_PREFIX):
            yield f"```console\n$ {paragraph.removeprefix(EXAMPLE_PREFIX)}\n```"
        else:
            yield wrap(paragraph)

    specific = [parameter for parameter in command.parameters if parameter not in common_options]
    if specific:
        yield format_table(specific)

    common = [parameter for parameter in command.parameters if parameter in common_options]
    if common:
        flags = ", ".join(f"`{parameter.usage}`" for parameter in common)
        yield wrap(f"[Common options](#common-options): {flags}.")


def render_page() -> str:
    """Returns the whole page as it should be."""
    commands = all_commands()
    common_options = find_common_options(commands)

    paragraphs = ["## Common options", format_table(common_options)]
    for command in commands:
        paragraphs.extend(format_command(command, common_options))

    head, _ = PAGE.read_text(encoding="utf-8").split(MARKER)
    return head + MARKER + "\n" + "\n\n".join(paragraphs) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render_page(), encoding="utf-8")
