from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Made if it does not exist.")],
    force: common.ForceOption = False,
) -> None:
    """Copy the shipped experiments and rigs into DIR/configs, with schemas for your editor.

    Files that exist are left as they are. --force renews only the schemas.

    Example: rtctl init lab
    """
    from rtctl.config.shipped import copy_configs, write_schemas

    copied, kept = copy_configs(folder)
    for warning in write_schemas(folder):
        common.warn(warning)
    common.say(
        f"copied {copied} files into {folder / 'configs'}"
        + (f", and kept {kept} of yours" if kept else "")
    )
    common.say(f"next: cd {folder} && rtctl run configs/step.yaml")
    common.say("configs/README.md says where to go from there")
