"""False trips of the shipped experiments over 100 noise seeds."""

import rtctl
from benchmarks.common import CONFIGS
from rtctl.runner.rehearsal import rehearse


def main() -> None:
    for path in sorted(CONFIGS.glob("*.yaml")):
        trips = 0
        for seed in range(100):
            try:
                rehearse(rtctl.load(path, overrides={"rig.driver.seed": seed}))
            except rtctl.RtctlError as error:
                trips += 1
                print(f"  seed {seed}: {error}")
        print(f"  {path.stem}: {trips} trips in 100 seeds", flush=True)
