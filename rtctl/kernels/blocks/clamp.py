"""The `clamp` block: a signal kept between two limits. NaN passes, so that it still trips."""

from collections.abc import Sequence

from rtctl.contract import FieldError, Nothing, Record, block, clamp
from rtctl.contract.kernel import Site
from rtctl.kernels.blocks.common import Limit, OneInput, OutputLimitOptions


class ClampOptions(OutputLimitOptions):
    def gains_at(self, site: Site) -> dict[str, object]:
        if not self.has_limits:
            raise FieldError(
                "limits", 'is missing: add it, such as "limits: [-1, 1]", or give min or max'
            )
        return dict(self.output_limits())

    def unit_from(self, inputs: Sequence[str]) -> str:
        return inputs[0]


class Gains(Record):
    lowest: Limit
    highest: Limit


@block(Gains, Nothing, OneInput, options=ClampOptions)
def step(gains: Gains, state: Nothing, ports: OneInput) -> None:
    ports.output = clamp(ports.input, gains.lowest, gains.highest)
