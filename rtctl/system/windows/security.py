"""Keeps rtctl's files, pipes and named objects to the user who made them.

An elevated process makes Administrators the owner of what it creates. So the owner is always
stated, and the same user can stop a run whether or not either console is elevated.
"""

import ctypes
from ctypes import byref

from rtctl.system.windows.api import (
    BOOL,
    DWORD,
    HANDLE,
    POINTER,
    TEXT,
    THIS_PROCESS,
    Handle,
    check,
    declare,
)

_TOKEN_QUERY = 8
_TOKEN_USER = 1
_TOKEN_USER_WORDS = 16  # a pointer, some flags, and the longest identifier
_SDDL_REVISION = 1
_SE_KERNEL_OBJECT = 6
_OWNER_SECURITY_INFORMATION = 1

_open_token = declare("advapi32", "OpenProcessToken", BOOL, HANDLE, DWORD, POINTER)
_read_token = declare(
    "advapi32", "GetTokenInformation", BOOL, HANDLE, DWORD, POINTER, DWORD, POINTER
)
_sid_to_text = declare("advapi32", "ConvertSidToStringSidW", BOOL, POINTER, POINTER)
_parse_descriptor = declare(
    "advapi32",
    "ConvertStringSecurityDescriptorToSecurityDescriptorW",
    *(BOOL, TEXT, DWORD, POINTER, POINTER),
)
_read_security = declare("advapi32", "GetSecurityInfo", DWORD, HANDLE, DWORD, DWORD, *[POINTER] * 5)
_free = declare("kernel32", "LocalFree", HANDLE, POINTER)


class _SecurityAttributes(ctypes.Structure):
    _fields_ = (("length", DWORD), ("descriptor", POINTER), ("is_inherited", BOOL))


def _as_text(sid: int | None) -> str:
    """Returns a security identifier in the form S-1-5-21-..."""
    text = TEXT()
    check(_sid_to_text(sid, byref(text)))
    result = str(text.value)
    _free(text)
    return result


def _read_user() -> str:
    raw_token = HANDLE()
    check(_open_token(THIS_PROCESS, _TOKEN_QUERY, byref(raw_token)))
    token = Handle(raw_token.value)
    user = (POINTER * _TOKEN_USER_WORDS)()
    check(_read_token(token.value, _TOKEN_USER, user, ctypes.sizeof(user), byref(DWORD())))
    return _as_text(user[0])


def _attributes_for(user: str) -> _SecurityAttributes:
    """Returns attributes with this owner, no inherited rights, and all rights for the owner."""
    descriptor = POINTER()
    text = f"O:{user}D:P(A;;GA;;;{user})"
    check(_parse_descriptor(text, _SDDL_REVISION, byref(descriptor), None))
    return _SecurityAttributes(ctypes.sizeof(_SecurityAttributes), descriptor, False)


USER = _read_user()  # this process's, as a security identifier
OWNER_ONLY = ctypes.pointer(_attributes_for(USER))  # to pass to a function that creates an object


def is_ours(handle: int) -> bool:
    """Returns whether this process's user owns the open file or pipe."""
    owner = POINTER()
    descriptor = POINTER()
    error = _read_security(
        *(handle, _SE_KERNEL_OBJECT, _OWNER_SECURITY_INFORMATION),
        *(byref(owner), None, None, None, byref(descriptor)),
    )
    if error:
        return False
    is_same_user = bool(owner) and _as_text(owner.value) == USER
    _free(descriptor)
    return is_same_user
