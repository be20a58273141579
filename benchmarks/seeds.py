"""False trips of the shipped experiments over 100 noise seeds."""

import rtctl
from benchmarks.common import ON_THE_PAPERS_RIG


def main() -> None:
    for path in ON_THE_PAPERS_RIG:
        trips = 0
        for seed in range(100):
            result = rtctl.simulate(rtctl.load(path, overrides={"rig.driver.seed": seed}))
            if result.status != "completed" or result.warnings:
                trips += 1
                print(f"  seed {seed}: {result.stop_reason} {result.warnings}")
        print(f"  {path.stem}: {trips} trips or warnings in 100 seeds", flush=True)
