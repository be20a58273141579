"""What NI's status codes mean for a user. The sign matters: many a +N is unrelated to its -N."""

CLOCKS_LOST = -209803  # three or more; an error even when late errors are turned into warnings
COUNTER_CLOCKS_LOST = -201027  # the same, from a read or a wait beside a clocked counter
RESERVED = (-50103, -200022, -89137)
WATCHDOG_EXPIRED = -200678
BLOCKED_BY_WATCHDOG = (WATCHDOG_EXPIRED, -200644, -200681, -200712, -201434)
MIXED_WAITS = (-200988, -200989)
NO_SUCH_SETTING = (-200452, -200197)
NO_READ_WAIT_MODE = (-200923, -200924)

ON_DEMAND = "set driver.timing to on_demand, or use a PCIe or PXIe card"
NOT_LISTED = "check `nilsdev`, and that NI-DAQmx for Linux supports the model: the USB-6003 and myDAQ need Windows"

_MEANINGS = {
    (COUNTER_CLOCKS_LOST,): (
        "the loop fell behind the card's clock, and the card gave up an encoder's task: run `rtctl doctor`, "
        "lower the rate, or set driver.counter_timing to on_demand"
    ),
    (CLOCKS_LOST, -200714): (
        "the loop fell behind the card's clock, and the card gave up its task: run `rtctl doctor`, lower the rate, "
        "or set driver.timing to on_demand"
    ),
    (-209802, -209801, -209800, -200795): (
        "the loop fell behind the card's clock: run `rtctl doctor`, or lower the rate"
    ),
    (-200284, -200474, -200292): (
        "the card's sample clock did not come: if `dmesg` shows IOMMU page faults, boot with the IOMMU off; "
        "else restart the PC"
    ),
    (-201003, -200045, -200324, -88705, -88708, -88709, -88710): (
        "the card is gone or was reset: check its cable and power, and that `nilsdev` lists it"
    ),
    (-50405,): "a USB transfer was aborted: plug the device in again, on a powered port",
    (
        -50152,
    ): "the card reports a hardware fault: if `dmesg` shows IOMMU page faults, boot with the IOMMU off",
    RESERVED: "another program holds the card: close it (NI MAX test panels, LabVIEW, another script)",
    (
        -200561,
    ): "a value lies outside the output's range: check driver.output_range and driver.amplifier_gain",
    (-200077,): (
        "the card lacks a range, terminal configuration, timing or filter that the rig file asks for: "
        "see `rtctl doctor`"
    ),
    (
        -209857,
        -200821,
        -201025,
        -201116,
        -200863,
    ): f"the card has no hardware-timed single point: {ON_DEMAND}",
    (-201410, -200332): "the rate is too high for the card: lower it",
    MIXED_WAITS
    + NO_READ_WAIT_MODE: f"the card refuses every way of waiting for its clock: {ON_DEMAND}",
    NO_SUCH_SETTING: "the card lacks a property that rtctl needs: check that the rig file names the right device",
    (-200220,): "there is no such device: set driver.device to a name that `rtctl doctor` lists",
    (
        -200170,
        -200431,
    ): "the card has no such channel: check each input, output and line under driver",
    (-89120, -89136): f"the card cannot clock its output or a counter from its input: {ON_DEMAND}",
    (-200662,): "the card has no watchdog: remove driver.watchdog",
    BLOCKED_BY_WATCHDOG: (
        "the watchdog expired, so the amplifier is off: raise driver.watchdog.timeout, or see `rtctl doctor`"
    ),
}


def meaning(status: int, nis_words: str = "") -> str:
    """NI's words are kept beside ours, since only they name the setting or the channel that was refused."""
    known = next((text for codes, text in _MEANINGS.items() if status in codes), None)
    lines = (
        line
        for line in nis_words.splitlines()
        if not line.startswith(("Task Name:", "Status Code:"))
    )
    said = " ".join(" ".join(lines).split())
    return (
        f"{known or 'see the NI-DAQmx help'} (NI-DAQmx status {status}{': ' if said else ''}{said})"
    )
