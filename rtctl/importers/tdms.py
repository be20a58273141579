"""NI's TDMS."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from rtctl.errors import InputError, printable
from rtctl.importers.choices import Choices
from rtctl.importers.limits import check_bytes
from rtctl.importers.table import RawColumn, Sheet, listed
from rtctl.importers.text.stamps import since_2020
from rtctl.importers.units import known


def read_tdms(path: Path, choices: Choices) -> Sheet:
    try:
        from nptdms import TdmsFile
        from nptdms.log import log_manager
    except ImportError:
        raise InputError(f"{path}: reading TDMS needs the tdms extra: pip install nptdms") from None
    log_manager.set_level(logging.ERROR)  # its warnings become notes
    sheet, skipped = Sheet(str(path), [], choices), []
    try:
        check_bytes(
            path,
            max(
                path.stat().st_size,
                sum(8 * len(own) for own in _channels(TdmsFile.read_metadata(path))),
            ),
        )
        file = TdmsFile.read(path)
        signals = [own for own in _channels(file) if own.dtype.kind in "fiubM" and len(own)]
        skipped = [
            f"{own.group_name}/{own.name}"
            for own in _channels(file)
            if not any(own is s for s in signals)
        ]
        began = min(
            (own.properties["wf_start_time"] for own in signals if _is_dated(own)), default=None
        )
        sheet.channels = [_series(channel, began) for channel in signals]
        if file.file_status.incomplete_final_segment:
            sheet.note("the file is cut short, and is read as far as it goes")
    except InputError:
        raise
    except Exception as error:  # the library raises nearly anything for a damaged file
        raise InputError(
            f"{path}: cannot be read as TDMS ({printable(error)[:200]}): use another copy of it"
        ) from None
    if skipped:
        sheet.note(f"left out, as empty or not real numbers: {listed(skipped)}")
    return sheet


def _channels(file: Any) -> list[Any]:
    return [channel for group in file.groups() for channel in group.channels()]


def _is_dated(channel: Any) -> bool:
    """LabVIEW's zero is in 1904, and stands for no date."""
    start = channel.properties.get("wf_start_time")
    return isinstance(start, np.datetime64) and bool(start > np.datetime64("1971"))


def _series(channel: Any, began: Any) -> RawColumn:
    properties, dated = channel.properties, channel.dtype.kind == "M"
    unit = known(str(properties.get("wf_xunit_string") or "s"))
    factor = unit.factor if unit and unit.si == "s" else 0.0
    start = factor * float(properties.get("wf_start_offset", 0))
    if _is_dated(channel):
        start += float((properties["wf_start_time"] - began) / np.timedelta64(1, "s"))
    return RawColumn(
        f"{channel.group_name}/{channel.name}",
        lambda: since_2020(channel[:]) if dated else channel[:],
        str(properties.get("unit_string") or properties.get("NI_UnitDescription", "")),
        factor * float(properties.get("wf_increment", 0)) or None,
        start,
        scope=(channel.group_name,),
        dated=dated,
    )
