"""The two reasons for which runs cannot share the lanes."""


class Unsupported(Exception):
    """The code has no exact form for vectors. That is a known limit, and nobody's mistake."""


class TranslatorFault(Exception):
    """The translator itself has failed, which is a bug in rtctl. `__cause__` is what it raised."""
