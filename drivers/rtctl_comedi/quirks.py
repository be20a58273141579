"""What the kernel's drivers do not report about their cards, by driver name. From drivers/comedi/ of Linux 6.1."""

_NI_MIO = ("ni_pcimio", "ni_atmio", "ni_mio_cs")

# Jumpers or wiring set the output's range. The driver lists every position, and cannot tell which is in use.
_LISTS_JUMPER_POSITIONS = (
    "aio_aio12_8",
    "amplc_pci224",
    "cb_pcimdas",
    "dac02",
    "dmm32at",
    "dt2811",
    "dt282x",
    "fl512",
    "ii_pci20kc",
    "ni_labpc",
    "pcmda12",
    "usbdux",
)
# This one lists only the factory's position. These are the four that the card has.
UNLISTED_JUMPER_RANGES = {"cb_pcimdda": ((-10.0, 10.0), (-5.0, 5.0), (0.0, 5.0), (0.0, 10.0))}
RANGE_BY_JUMPER = (*_LISTS_JUMPER_POSITIONS, *UNLISTED_JUMPER_RANGES)

# A write to one output sets the range of all.
ONE_OUTPUT_RANGE = ("addi_apci_3501", "amplc_pci224", "amplc_pci230")

# Every line starts as an output, and setting a direction writes the mask of directions to the pins.
UNUSABLE_LINES = ("s626",)

_LINES_TURN_ALONE = (
    "ni_670x",
    "ni_pcidio",
    "ni_usb6501",
    "pcmmio",
    "pcmuio",
    "rtd520",
    "usbdux",
    "usbduxsigma",
)
_LINES_TURN_ALONE_BUT_ON_8255 = (*_NI_MIO, "cb_pcidas64")
_LINES_OF_8255 = 24

_PAIRS_NEIGHBOURS = ("adv_pci1710", "pcmmio")  # an even input and the next
_PAIRS_RENUMBERED = (
    "amplc_pci230",
    "ni_labpc",
    "ni_labpc_cs",
    "labpc_pci",
)  # input n is on pins 2n and 2n + 1
_NI_BANK = 8  # inputs: each second bank is the negative leads of the one before


def lines_turn_alone(driver: str, line_count: int) -> bool:
    """Whether each line of such a subdevice is known to have a direction of its own."""
    if driver in _LINES_TURN_ALONE_BUT_ON_8255:
        return line_count != _LINES_OF_8255
    return driver in _LINES_TURN_ALONE


def differential_leads(driver: str, number: int, input_count: int) -> tuple[int, ...]:
    """The single-ended inputs whose pins a differential input takes, on a card that can be either.

    Returns none if this input cannot be differential. A single read does not check that: it just reads wrong.
    """
    if driver in _NI_MIO:
        if input_count <= _NI_BANK:  # an S Series card, with two leads for each input
            return (number,)
        return () if number // _NI_BANK % 2 else (number, number + _NI_BANK)
    if driver in _PAIRS_NEIGHBOURS:
        return () if number % 2 else (number, number + 1)
    half = input_count // 2
    if number >= half:
        return ()
    if driver in _PAIRS_RENUMBERED:
        return 2 * number, 2 * number + 1
    return number, number + half
