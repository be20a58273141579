"""Locks a process's memory, for `rtctl.system.scheduling`.

Windows locks one region at a time, and no more in all than the process's least working set.
"""

import ctypes

from rtctl.system.windows.api import BOOL, DWORD, HANDLE, POINTER, SIZE, THIS_PROCESS, declare

_MEM_COMMIT = 0x1000
_NO_ACCESS_OR_GUARD = 0x101  # PAGE_NOACCESS and PAGE_GUARD: such pages cannot be locked
_SPARE_BYTES = 64 << 20  # of the working set, for pages that are not locked; empirical

_query = declare("kernel32", "VirtualQuery", SIZE, POINTER, POINTER, SIZE)
_lock = declare("kernel32", "VirtualLock", BOOL, POINTER, SIZE)
_unlock = declare("kernel32", "VirtualUnlock", BOOL, POINTER, SIZE)
_set_working_set = declare("kernel32", "SetProcessWorkingSetSize", BOOL, HANDLE, SIZE, SIZE)


class _Region(ctypes.Structure):
    """`MEMORY_BASIC_INFORMATION`."""

    _fields_ = (
        ("address", SIZE),
        ("allocation_address", SIZE),
        ("allocation_protection", DWORD),
        ("size", SIZE),
        ("state", DWORD),
        ("protection", DWORD),
        ("kind", DWORD),
    )


def _regions_in_use() -> list[_Region]:
    regions: list[_Region] = []
    address = 0
    while True:
        region = _Region()
        if not _query(address, ctypes.byref(region), ctypes.sizeof(region)):
            return regions
        if region.state == _MEM_COMMIT and not region.protection & _NO_ACCESS_OR_GUARD:
            regions.append(region)
        address = region.address + region.size


def lock_memory() -> bool:
    least_bytes = sum(region.size for region in _regions_in_use()) + _SPARE_BYTES
    if not _set_working_set(THIS_PROCESS, least_bytes, least_bytes + _SPARE_BYTES):
        return False
    results = [_lock(region.address, region.size) for region in _regions_in_use()]
    return all(results)


def unlock_memory() -> None:
    for region in _regions_in_use():
        _unlock(region.address, region.size)
