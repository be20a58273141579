"""The controller of format_1_overwriting.h5. When that ran, its helper could overwrite the sample's output."""

from rtctl.contract import Nothing, helper, kernel


@helper
def finish(s, volts):
    s.control = volts
    s.output = 0.0


@kernel(Nothing, Nothing)
def Law(gains, state, sample):
    finish(sample, -400.0 * sample.error)
