"""NI-DAQmx's status codes, and what they mean for a user. The numbers are from NIDAQmx.h.

A negative status is an error, and a positive one a warning. The sign matters: +209803, for
example, has nothing to do with -209803.
"""

# The loop missed an edge of the sample clock. For these three, the positive code is the same event
# as a warning.
READ_WAS_LATE = -209800
WRITE_WAS_LATE = -209801
WAIT_WAS_LATE = -209802
# It missed three or more. These stay errors even when late errors are converted to warnings.
CLOCKS_LOST = -209803
COUNTER_CLOCKS_LOST = -201027  # from a read or a wait, when a counter is on the clock

READ_TIMED_OUT = -200284  # this is also what a missing clock looks like
RESOURCE_RESERVED = (-50103, -200022, -89137)  # another task or process holds it
WATCHDOG_EXPIRED = -200678
BLOCKED_BY_WATCHDOG = (WATCHDOG_EXPIRED, -200644, -200681, -200712, -201434)

# The card refuses a setting.
UNSUPPORTED_VALUE = -200077
UNSUPPORTED_PROPERTY = (-200452, -200197)  # for this task, and for this device
MIXED_WAIT_MODES = (-200988, -200989)  # of the wait and the read, only one uses the interrupt
NO_READ_WAIT_MODE = (-200923, -200924)

ON_DEMAND_REMEDY = "set driver.timing to on_demand, or use a PCIe or PXIe card"
NO_DEVICE_REMEDY = (
    "look for it in NI MAX, or with `nilsdev` on Linux. "
    "Most USB models, such as the USB-6003 and myDAQ, need Windows"
)
_IOMMU_REMEDY = "if `dmesg` shows IOMMU page faults, boot with the IOMMU off"

# Codes that only the table below uses.
_TRANSFER_TOO_SLOW = -200714
_TWO_WRITES_IN_ONE_PERIOD = -200795
_TIMED_OUT = (READ_TIMED_OUT, -200474, -200292)
_DEVICE_GONE = (-201003, -200045, -200324, -88705, -88708, -88709, -88710)
_TRANSFER_ABORTED = -50405
_HARDWARE_FAULT = -50152
_OUTPUT_OUT_OF_RANGE = -200561
_NO_SINGLE_POINT_TIMING = (-209857, -200821, -201025, -201116, -200863)
_RATE_TOO_HIGH = (-201410, -200332)
_NO_SUCH_DEVICE = -200220
_NO_SUCH_CHANNEL = (-200170, -200431)
_NO_CLOCK_ROUTE = (-89120, -89136)
_NO_WATCHDOG = -200662

_EXPLANATIONS: dict[tuple[int, ...], str] = {
    (COUNTER_CLOCKS_LOST,): (
        "the loop fell behind the card's clock, and the card gave up an encoder's task: "
        "run `rtctl doctor`, lower the rate, or set driver.counter_timing to on_demand"
    ),
    (CLOCKS_LOST, _TRANSFER_TOO_SLOW): (
        "the loop fell behind the card's clock, and the card gave up its task: "
        "run `rtctl doctor`, lower the rate, or set driver.timing to on_demand"
    ),
    (WAIT_WAS_LATE, WRITE_WAS_LATE, READ_WAS_LATE, _TWO_WRITES_IN_ONE_PERIOD): (
        "the loop fell behind the card's clock: run `rtctl doctor`, or lower the rate"
    ),
    _TIMED_OUT: f"the card's sample clock did not come: {_IOMMU_REMEDY}; else restart the PC",
    _DEVICE_GONE: (
        "the card is gone or was reset: check its cable and power, and that `nilsdev` lists it"
    ),
    (_TRANSFER_ABORTED,): "a USB transfer was aborted: plug the device in again, on a powered port",
    (_HARDWARE_FAULT,): f"the card reports a hardware fault: {_IOMMU_REMEDY}",
    RESOURCE_RESERVED: (
        "another program holds the card: close it (NI MAX test panels, LabVIEW, another script)"
    ),
    (_OUTPUT_OUT_OF_RANGE,): (
        "a value lies outside the output's range: "
        "check driver.output_range and driver.amplifier_gain"
    ),
    (UNSUPPORTED_VALUE,): (
        "the card lacks a range, terminal configuration, timing or filter that the rig file "
        "asks for: see `rtctl doctor`"
    ),
    _NO_SINGLE_POINT_TIMING: f"the card has no hardware-timed single point: {ON_DEMAND_REMEDY}",
    _RATE_TOO_HIGH: "the rate is too high for the card: lower it",
    (*MIXED_WAIT_MODES, *NO_READ_WAIT_MODE): (
        f"the card refuses every way of waiting for its clock: {ON_DEMAND_REMEDY}"
    ),
    UNSUPPORTED_PROPERTY: (
        "the card lacks a property that rtctl needs: check that the rig file names the right device"
    ),
    (_NO_SUCH_DEVICE,): (
        "there is no such device: set driver.device to a name that `rtctl doctor` lists"
    ),
    _NO_SUCH_CHANNEL: (
        "the card has no such channel: check each input, output and line under driver"
    ),
    _NO_CLOCK_ROUTE: (
        f"the card cannot clock its output or a counter from its input: {ON_DEMAND_REMEDY}"
    ),
    (_NO_WATCHDOG,): "the card has no watchdog: remove driver.watchdog",
    BLOCKED_BY_WATCHDOG: (
        "the watchdog expired, so the amplifier is off: "
        "raise driver.watchdog.timeout, or see `rtctl doctor`"
    ),
}


def explain(status: int, ni_message: str = "") -> str:
    """Returns a status's cause and remedy, followed by its number and NI's message, on one line.

    NI's message is kept because only it names the setting or the channel that was refused.
    """
    explanation = "see the NI-DAQmx help"
    for codes, text in _EXPLANATIONS.items():
        if status in codes:
            explanation = text
            break

    words = []
    for line in ni_message.splitlines():
        if not line.startswith(("Task Name:", "Status Code:")):
            words += line.split()
    details = f"NI-DAQmx status {status}"
    if words:
        details += ": " + " ".join(words)
    return f"{explanation} ({details})"
