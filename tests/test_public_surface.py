"""What has been released must keep working, and what is public must be meant and documented."""

import re

from tests import surface
from tests.support import ROOT


def test_nothing_released_is_gone_or_renamed():
    assert surface.pinned() - surface.everything() == set()


def test_nothing_becomes_public_by_accident():
    """If it is meant, for good, run `python -m tests.surface`."""
    assert surface.everything() - surface.pinned() == set()


def test_the_docs_name_every_command_flag_key_log_field_and_function():
    code = " ".join(
        word
        for page in (ROOT / "docs").glob("*.md")
        for word in re.findall(r"`[^`]+`", page.read_text().replace("```", "`"))
    )
    known = set(re.findall(r"[\w-]+", code))
    items = [*surface.commands(), *surface.keys(), *surface.log_fields()]
    items += [item for item in surface.python() if " " not in item and item.count(".") <= 2]
    states = ("signal controller_", "signal differentiator_")
    assert [
        item
        for item in items
        if re.split("[ .]", item)[-1] not in known and not item.startswith(states)
    ] == []
