"""What the kernel's drivers do not report about their cards, by the name of the kernel driver.

All of it is read from drivers/comedi/ of Linux 6.1.
"""

_NI_MIO_DRIVERS = ("ni_pcimio", "ni_atmio", "ni_mio_cs")

# Output ranges

# Jumpers or wiring set the output's range on these cards. The kernel driver lists every position
# of the jumper, cannot tell which is in use, and ignores the range that a write names.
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
# This kernel driver lists only the factory's position. These are the four that the card has.
UNLISTED_JUMPER_RANGES = {"cb_pcimdda": ((-10.0, 10.0), (-5.0, 5.0), (0.0, 5.0), (0.0, 10.0))}
OUTPUT_RANGE_BY_JUMPER = (*_LISTS_JUMPER_POSITIONS, *UNLISTED_JUMPER_RANGES)

# A write to one output of these cards sets the range of all their outputs.
SHARED_OUTPUT_RANGE = ("addi_apci_3501", "amplc_pci224", "amplc_pci230")

# Digital lines

# Every line of this card starts as an output, and a change of direction writes the mask of
# directions to the pins. Making one line an input would assert the others, the enable line too.
UNUSABLE_LINES = ("s626",)

_DIRECTION_PER_LINE = (
    "ni_670x",
    "ni_pcidio",
    "ni_usb6501",
    "pcmmio",
    "pcmuio",
    "rtd520",
    "usbdux",
    "usbduxsigma",
)
# These cards may also carry an 8255 chip, whose 24 lines change direction in groups.
_DIRECTION_PER_LINE_EXCEPT_8255 = (*_NI_MIO_DRIVERS, "cb_pcidas64")
_LINES_OF_8255 = 24

# Differential inputs

_PAIRS_WITH_NEXT_INPUT = ("adv_pci1710", "pcmmio")  # even input n is on pins n and n + 1
# On these, differential input n is on pins 2n and 2n + 1.
_RENUMBERS_PAIRS = ("amplc_pci230", "ni_labpc", "ni_labpc_cs", "labpc_pci")
_NI_BANK_SIZE = 8  # every second bank of inputs holds the negative leads of the bank before it


def has_direction_per_line(driver: str, line_count: int) -> bool:
    """Returns whether each line of a digital subdevice is known to have its own direction."""
    if driver in _DIRECTION_PER_LINE_EXCEPT_8255:
        return line_count != _LINES_OF_8255
    return driver in _DIRECTION_PER_LINE


def differential_leads(driver: str, number: int, input_count: int) -> tuple[int, ...]:
    """Returns the single-ended inputs whose pins differential input `number` takes.

    This is for a card whose inputs can be either. The result is empty if that input cannot be
    differential. The kernel does not check this for a single read, which just gives a wrong value.
    """
    if driver in _NI_MIO_DRIVERS:
        if input_count <= _NI_BANK_SIZE:  # an S Series card, with two leads for every input
            return (number,)
        bank = number // _NI_BANK_SIZE
        if bank % 2 == 1:
            return ()
        return number, number + _NI_BANK_SIZE

    if driver in _PAIRS_WITH_NEXT_INPUT:
        if number % 2 == 1:
            return ()
        return number, number + 1

    pair_count = input_count // 2
    if number >= pair_count:
        return ()
    if driver in _RENUMBERS_PAIRS:
        return 2 * number, 2 * number + 1
    return number, number + pair_count
