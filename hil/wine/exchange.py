"""python -m hil.wine.exchange FOLDER: replays the logs in FOLDER, and adds this system's.

`make windows` runs it on Linux, under Wine, and on Linux again, so logs pass both ways.
"""

import sys
from pathlib import Path

import rtctl

CONFIGS = Path(__file__).parents[2] / "configs"
# Between them: CHOSM and RED, a user's kernel, a user's plant, several axes, blocks and a table.
EXPERIMENTS = ("chirp_chosm", "chirp_twisting", "furuta_lqr", "xy_circle", "flexure_path")


def main() -> None:
    folder = Path(sys.argv[1])
    for path in sorted(folder.glob("*.h5")):
        if not path.name.startswith(sys.platform):
            kernels = [CONFIGS / "twisting.py"] if "twisting" in path.name else []
            if not rtctl.replay(path, kernel=kernels).identical:
                sys.exit(f"{path.name} does not replay bit for bit on {sys.platform}")
            print(f"{path.name} replays bit for bit on {sys.platform}")
    for name in EXPERIMENTS:
        path = folder / f"{sys.platform}_{name}.h5"
        if not path.exists():
            rtctl.run(rtctl.load(CONFIGS / f"{name}.yaml"), path, fast=True)


if __name__ == "__main__":
    main()
