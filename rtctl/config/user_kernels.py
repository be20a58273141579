"""Loads a kernel or a block from a user's Python file.

Only a file that the user names is ever run, never a log's copy of one.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from rtctl.config.document import Document
from rtctl.config.screening import screen
from rtctl.contract import Block, Kernel
from rtctl.model.keys import Key, starts_with
from rtctl.model.mistakes import Mistake
from rtctl.model.user_code import UserFile, named_in, read_source


class UserType(NamedTuple):
    """The two halves of a `type` such as "twisting.py:Twisting"."""

    file: str
    name: str


def split_type(written: str) -> UserType | None:
    """Returns the file and the name in FILE.py:NAME, or None for a built-in type."""
    match = re.fullmatch(r"(.*\.py)(?:\s*:\s*(.*))?", written, re.IGNORECASE | re.DOTALL)
    if match is None:
        return None
    return UserType(file=match[1], name=match[2] or "")


def find_source(
    file: str, document: Document, key: Key, role: str, sources: Mapping[str, UserFile]
) -> UserFile:
    """Returns the Python file that the `type` under `key` names.

    `sources` holds files that have been read before, by role. A name in an override is sought in
    the current folder first, and then, like any other, beside the document.
    """
    type_key = (*key, "type")
    is_overridden = any(starts_with(type_key, changed) for changed in document.overridden)
    if role in sources and (not is_overridden or Path(file).name == Path(sources[role].path).name):
        return sources[role]
    folders = document.search_folders(from_override=is_overridden)
    if not folders:
        problem = f"rtctl never runs code from a log: name your copy of {file} with --kernel"
        raise document.error(type_key, problem, Mistake.CODE_FROM_LOG)
    for folder in folders:
        if document.has_file(type_key, folder / file):
            return read_source(folder / file)
    where = "the current folder" if document.folder is None else "the folder of this file"
    problem = f"{file} does not exist: name it from {where}"
    raise document.error(type_key, problem, Mistake.MISSING_FILE)


def kernel_from(source: UserFile, name: str, role: str) -> Kernel:
    """Returns a user's controller or differentiator, compiled and screened."""
    kernel = named_in(source, name, Kernel, "kernel", "@kernel(Gains, State)")
    screen(kernel, source.path, source.text, role.rpartition(".")[2])
    return kernel


def block_from(source: UserFile, name: str) -> Block:
    """Returns a user's block, compiled and screened."""
    block = named_in(source, name, Block, "block", "@block(Gains, State, Ports)")
    screen(block, source.path, source.text, "block")
    return block
