"""The `lead_lag` filter, (1 + s/zero)/(1 + s/pole). It is a lead if the zero is the lower."""

from rtctl.contract import Frequency
from rtctl.kernels.filters.options import LinearOptions
from rtctl.kernels.filters.realisation import LinearSystem, section


class LeadLagOptions(LinearOptions):
    zero: Frequency
    pole: Frequency

    def system(self, period: float) -> LinearSystem:
        return section([1 / self.zero, 1], [1 / self.pole, 1]).discretise_tustin(period)
