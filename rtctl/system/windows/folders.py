"""rtctl's folders among a user's local application data, which does not roam to other PCs."""

import os


def local_folder(name: str) -> str:
    base = os.environ.get("LOCALAPPDATA") or os.path.expanduser(r"~\AppData\Local")
    return os.path.join(base, "rtctl", name)
