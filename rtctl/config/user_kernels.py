"""Loads a kernel from a user's Python file. Only a file that the user names is ever run, never a log's copy."""

import re
from collections.abc import Mapping
from pathlib import Path

from rtctl.config.document import Document
from rtctl.config.screening import screen
from rtctl.contract import Block, Kernel
from rtctl.model.keys import Key
from rtctl.model.user_code import UserFile, named_in, read_source


def split_type(written: str) -> tuple[str, str] | None:
    """The file and the name in "my_law.py:Twisting". None for a built-in type."""
    match = re.fullmatch(r"(.*\.py)(?:\s*:\s*(.*))?", written, re.IGNORECASE | re.DOTALL)
    return (match[1], match[2] or "") if match else None


def find_source(
    file: str, document: Document, key: Key, role: str, sources: Mapping[str, UserFile]
) -> UserFile:
    """The file that the `type` under `key` names. `sources` gives users' files by role, in place of reading them."""
    typed = any(
        key[: len(changed)] == changed or changed == (*key, "type")
        for changed in document.overridden
    )
    if role in sources and (not typed or Path(file).name == Path(sources[role].path).name):
        return sources[role]
    folders = [Path()] * typed + [document.folder] * (document.folder is not None)
    if not folders:
        raise document.error(
            (*key, "type"),
            f"rtctl never runs code from a log: name your copy of {file} with --kernel",
        )
    for folder in filter(None, folders):
        if document.has_file((*key, "type"), folder / file):
            return read_source(folder / file)
    where = "the current folder" if document.folder is None else "the folder of this file"
    raise document.error((*key, "type"), f"{file} does not exist: name it from {where}")


def kernel_from(source: UserFile, name: str, role: str) -> Kernel:
    """Compiled and screened."""
    kernel = named_in(source, name, Kernel, "kernel", "@kernel(Gains, State)")
    screen(kernel, source.path, source.text, role.rpartition(".")[2])
    return kernel


def block_from(source: UserFile, name: str) -> Block:
    """Compiled and screened."""
    block = named_in(source, name, Block, "block", "@block(Gains, State, Ports)")
    screen(block, source.path, source.text, "block")
    return block
