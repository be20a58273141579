"""The kernels and blocks of an experiment: each one's type, its options and its tables."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Block, Kernel, KernelOptions, Record
from rtctl.contract.block import OUTPUT, BlockOptions
from rtctl.contract.kernel import Site
from rtctl.contract.options import ENDLESS
from rtctl.kernels import BLOCKS, CONTROLLERS, DIFFERENTIATORS, FILTERS
from rtctl.kernels.blocks.common import OutputLimitOptions
from rtctl.kernels.filters import chain
from rtctl.kernels.filters.options import LinearOptions
from rtctl.model.kernel_pickling import pickle_kernels_by_name
from rtctl.model.keys import Key
from rtctl.model.user_code import UserFile

Matrix = NDArray[np.float64]

STORED = "stored"  # in the resolved form, in place of a table's values


def site_on_axis(rate: float) -> Site:
    """That of a controller, a differentiator or a filter."""
    return Site(1, 1 / rate, math.inf)


class ReadTable(NamedTuple):
    keys: dict[str, Any] | None  # for the resolved form, where it has a key of its own
    values: Matrix
    notes: list[str]  # on what its file's reader left out


_NOWHERE = Site(1, 0.0, 0.0)

pickle_kernels_by_name()


@dataclass(frozen=True)
class KernelChoice:
    name: str
    kernel: Kernel
    options: KernelOptions
    source: UserFile | None = None  # of a user's kernel
    tables: Mapping[str, ReadTable] = field(default_factory=dict)  # by field
    site: Site = _NOWHERE

    @classmethod
    def controller(cls, name: str, rate: float, **options: Any) -> "KernelChoice":
        """A built-in one, with its options in SI units."""
        kernel = CONTROLLERS[name]
        return cls(name, kernel, kernel.options.model_construct(**options), site=site_on_axis(rate))

    @classmethod
    def differentiator(cls, name: str, rate: float, **options: Any) -> "KernelChoice":
        """Likewise."""
        kernel = DIFFERENTIATORS[name]
        return cls(name, kernel, kernel.options.model_construct(**options), site=site_on_axis(rate))

    def __getstate__(self) -> dict[str, Any]:
        """The class of its options may be made at run time, and is then known only to the kernel."""
        return {own.name: getattr(self, own.name) for own in fields(self)} | {
            "options": self.options.__getstate__()
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        options = object.__new__(state["kernel"].options)
        options.__setstate__(state["options"])
        vars(self).update(state, options=options)

    def gains(self) -> Record:
        return copy.deepcopy(self._gains)

    @cached_property
    def _gains(self) -> Record:
        return self.kernel.gains(**self.options.gains_at(self.site))

    def resolved(self) -> dict[str, Any]:
        tables = {name: table.keys for name, table in self.tables.items() if table.keys}
        return (
            {"type": self.name} | self.options.model_dump(by_alias=True, exclude_none=True) | tables
        )


@dataclass(frozen=True, kw_only=True)
class FiltersChoice(KernelChoice):
    options: chain.FilterChainOptions
    names: tuple[str, ...]

    @classmethod
    def of(cls, filters: Sequence[LinearOptions], rate: float) -> "FiltersChoice | None":
        """None for none."""
        names = {options_type: name for name, options_type in FILTERS.items()}
        options = chain.FilterChainOptions.model_construct(filters=tuple(filters))
        named = tuple(names[type(one)] for one in filters)
        return (
            cls("filters", chain.step, options=options, site=site_on_axis(rate), names=named)
            if filters
            else None
        )

    def listed(self) -> list[dict[str, Any]]:
        filters = zip(self.names, self.options.filters, strict=True)
        return [{"type": name} | options.model_dump(exclude_none=True) for name, options in filters]


class WiredPort(NamedTuple):
    """A signal that the file wires to a port."""

    written: str
    key: Key  # below the block's
    port: str
    element: int = 0


@dataclass(frozen=True, kw_only=True)
class BlockChoice(KernelChoice):
    kernel: Block
    feeds: tuple[WiredPort, ...]
    every: int

    @classmethod
    def constant(cls, value: float, rate: float, duration: float) -> "BlockChoice":
        block = BLOCKS["constant"]
        options = block.options.model_construct(value=value)
        return cls(
            "constant",
            kernel=block,
            options=options,
            site=Site(0, 1 / rate, duration),
            feeds=(),
            every=1,
        )

    @property
    def outputs(self) -> dict[str, str]:
        """The unit that each states, by name."""
        if isinstance(self.options, BlockOptions):
            return dict.fromkeys(self.options.output_names(), "")
        return {port: self.kernel.unit_of(port) for port in self.kernel.ports_of(OUTPUT)}

    @property
    def limits(self) -> tuple[float, float] | None:
        """Where it saturates. Resting on a limit of 0 does no harm, so that counts as none."""
        lowest, highest = (
            self.options.output_limits().values()
            if isinstance(self.options, OutputLimitOptions)
            else ENDLESS
        )
        return None if (lowest, highest) == ENDLESS else (lowest or -math.inf, highest or math.inf)

    def resolved(self) -> dict[str, Any]:
        keys: dict[str, Any] = {"type": self.name}
        for written, (key, *index), *_ in self.feeds:
            keys[str(key)] = [*keys.get(str(key), []), written] if index else written
        own = {
            key: value for key, value in super().resolved().items() if (key, value) != ("unit", "")
        }
        return keys | own | {"every": self.every}
