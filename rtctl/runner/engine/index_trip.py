"""The trip `index_error` in words: whose code it was, its file and line, the index and the array's size."""

from collections.abc import Mapping
from typing import Any

from rtctl.errors import printable
from rtctl.jit.bad_index import INDEX_HINT, BadIndex, describe_bad_index
from rtctl.jit.record import fields_of
from rtctl.log.layout import Layout

KernelFacts = Mapping[str, Mapping[str, Any]]  # as `Header.kernels`


def describe_index_trip(row: Any, layout: Layout, kernels: KernelFacts) -> list[str]:
    """Returns the finding and the hint."""
    if "trip_code" not in row.dtype.names:  # the HIL bench follows a rig file of its own
        return ["the bench's plant used an index outside its array", INDEX_HINT]
    bad_index = BadIndex(**{name: row[name] for name in fields_of(BadIndex)})
    role = dict(enumerate(layout.code_roles)).get(bad_index.trip_code, "code")
    facts = kernels.get(role, {})
    finding = describe_bad_index(bad_index, str(facts.get("files", "")).splitlines())
    code = (
        f"block {role.removeprefix('blocks.')}"
        if role.startswith("blocks.")
        else role.rpartition(".")[2]
    )
    return [printable(f"{finding}, in the {code} ({facts.get('type', 'unknown')})"), INDEX_HINT]
