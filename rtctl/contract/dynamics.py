"""One plant that stands behind several axes and channels."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any


class SharedPlant(ABC):
    """A validated `plant: {type: ...}`. It can be pickled, for the process of a HIL plant."""

    @property
    @abstractmethod
    def inputs(self) -> Mapping[str, str]:
        """The unit of each by its name, which is an axis's or an output channel's. "" where none is stated."""

    @property
    @abstractmethod
    def outputs(self) -> Mapping[str, str]:
        """Likewise. One that has an axis's name is its position; input channels may read any."""

    @property
    def source(self) -> Sequence[str] | None:
        """The user's file, as `config.user_kernels.Source`."""
        return None

    @abstractmethod
    def resolved(self) -> dict[str, Any]:
        """Its keys as a file would give them, in SI units, with `type` and `input_gain`."""
