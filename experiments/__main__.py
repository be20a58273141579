"""python -m experiments [FOLDER]: redraws the paper's plots, and the comparison of controllers."""

import sys
from importlib import import_module
from pathlib import Path

STUDIES = (
    "loci",
    "bode",
    "differentiators",
    "integration_time",
    "pid_sines",
    "chirp",
    "model_overlay",
    "comparison",
)

if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/paper")
    folder.mkdir(parents=True, exist_ok=True)
    for name in STUDIES:
        path = folder / f"{name}.png"
        figure = import_module(f"experiments.{name}").draw()
        figure.savefig(path)
        print(f"wrote {path}")
