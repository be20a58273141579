"""What NI's status codes mean for a user. The sign matters: many a +N is unrelated to its -N."""

CLOCKS_LOST = -209803  # three or more; an error even when late errors are turned into warnings
RESERVED = (-50103, -200022, -89137)
WATCHDOG_EXPIRED = -200678

ON_DEMAND = "set driver.timing to on_demand, or use a PCIe or PXIe card"

_MEANINGS = {
    (CLOCKS_LOST, -209802, -209801, -209800, -200714, -200795): (
        "the loop fell behind the card's clock: run `rtctl doctor`, or lower the rate"
    ),
    (
        -200284,
        -200474,
        -200292,
    ): "the card's sample clock did not come: restart the PC, and look in `dmesg` for a cause",
    (-201003, -200045, -200324, -88705, -88708, -88709, -88710): (
        "the card is gone or was reset: check its cable and power, and that `nilsdev` lists it"
    ),
    (-50405,): "a USB transfer was aborted: plug the device in again, on a powered port",
    (-50152,): "the card reports a hardware fault: if `dmesg` shows IOMMU page faults, boot with the IOMMU off",
    RESERVED: "another program holds the card: close it (NI MAX test panels, LabVIEW, another script)",
    (-200561,): "a value lies outside the output's range: check driver.output_range and driver.amplifier_gain",
    (
        -200077,
    ): "the card lacks a range, terminal configuration or timing that the rig file asks for: see `rtctl doctor`",
    (-209857, -200821, -201025, -201116, -200863): f"the card has no hardware-timed single point: {ON_DEMAND}",
    (-201410, -200332): "the rate is too high for the card: lower it",
    (-200988, -200989, -200923, -200924, -200452, -200197): f"the card refuses a real-time setting: {ON_DEMAND}",
    (-200220,): "there is no such device: set driver.device to a name that `rtctl doctor` lists",
    (-200170, -200431): "the card has no such channel: check driver.input, driver.output and driver.watchdog.line",
    (-89120, -89136): f"the card cannot clock its output from its input: {ON_DEMAND}",
    (-200662,): "the card has no watchdog: remove driver.watchdog",
    (
        WATCHDOG_EXPIRED,
    ): "the watchdog expired, so the amplifier is off: raise driver.watchdog.timeout, or see `rtctl doctor`",
}


def meaning(status: int, nis_words: str = "") -> str:
    known = next((text for codes, text in _MEANINGS.items() if status in codes), None)
    return f"{known or ' '.join(nis_words.split()) or 'see the NI-DAQmx help'} (NI-DAQmx status {status})"
