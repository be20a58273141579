"""A table of numbers that is loaded before the start, and that compiled code reads."""

from rtctl.contract.record import Record, fields_of

MOST_TABLE_VALUES = 4_000_000  # in all the tables of one experiment


class Table(Record):
    """A field of a gains record. The numbers lie elsewhere, row by row, and no live change reaches them."""

    address: int  # set by the machine that runs it; 0 in a program and in a log
    rows: int
    columns: int


def tables_in(gains: Record | type[Record]) -> list[str]:
    return [name for name, field in fields_of(gains).items() if field.base is Table]
