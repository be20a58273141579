"""Lets an override set one element of a list that its file leaves out, as `rig.limits.output.0` does."""

from collections.abc import Callable
from typing import Any

from rtctl.config.document import Document, plain
from rtctl.config.overrides import full_keys
from rtctl.config.plants import changed_keys
from rtctl.config.ranges import beside_bare_numbers, value_under
from rtctl.model.keys import Key
from rtctl.model.rig import Rig


def complete_lists(
    document: Document, resolve: Callable[[Document], tuple[Rig, dict[str, Any]]], *under: str
) -> None:
    """`resolve` gives a document's rig and its resolved form, in which the document's keys stand `under` these."""
    begun = sorted(
        _begun_lists(document), key=lambda key: "plant" not in key
    )  # the limits follow from the plant
    for index, key in enumerate(begun):
        without = document.copy()
        for incomplete in begun[index:]:
            del value_under(without.data, incomplete[:-1])[incomplete[-1]]
        rig, resolved = resolve(without)
        default, *others = (
            plain(value_under(resolved, full)) for full in full_keys((*under, *key), rig.axes)
        )
        if isinstance(default, list) and default and all(other == default for other in others):
            section = value_under(document.data, key[:-1])
            elements = {
                place: beside_bare_numbers(value) for place, value in section[key[-1]].items()
            }
            section[key[-1]] = changed_keys(default, elements, document, key)


def _begun_lists(document: Document) -> list[Key]:
    """Where an index has met no list. A `true_plant` takes indices as they are, into its model's lists."""
    begun: list[Key] = []
    for key in document.begun:
        section = value_under(document.data, key)
        indexed = isinstance(section, dict) and all(isinstance(part, int) for part in section)
        if (
            indexed
            and "true_plant" not in key
            and not any(key[: len(outer)] == outer for outer in begun)
        ):
            begun.append(key)
    return begun
