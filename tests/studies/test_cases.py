import pytest

import rtctl
from rtctl.config.document import parse_overrides
from rtctl.config.loading import Portable
from rtctl.contract.record import memory_of
from rtctl.runner.engine.program import program_for
from rtctl.studies.cases import Cases
from tests.support import CONFIGS

OF_THE_DRIVER = [
    ["seed=3", "noise=0"],
    ["true_plant.delay=3 samples", "seed=4"],
    ["sensor_resolution=1e-5"],
    ["sensor_resolution=1e-5", "true_plant.delay=2 samples"],
    ["output_resolution=0.01"],
    ["faults=[{type: sensor_nan, at: 1 s}]"],
    ["noise=-1"],
    ["true_plant.mass=-1"],
    ["true_plant.mass=0.9"],
    ["start=5"],
    ["type=hil"],
    [],
]


def facts(load):
    try:
        experiment, program = load()
    except rtctl.RtctlError as error:
        return str(error)
    records = {role: memory_of(record).tobytes() for role, record in program.records.items()}
    return experiment.resolved(), experiment.rig.resolved(), experiment.layout, records


@pytest.mark.parametrize("name", ["chirp_chosm", "xy_circle", "furuta_lqr", "flexure_path", "motor_speed"])
def test_a_case_that_shares_with_another_is_the_case_on_its_own(name):
    base = Portable.of(rtctl.load(CONFIGS / f"{name}.yaml"))
    cases = Cases(base)
    for own in OF_THE_DRIVER:
        for other in ([], ["rate=4 kHz"]):
            changes = parse_overrides([*other, *(f"rig.driver.{each}" for each in own)])
            alone = facts(lambda changes=changes: (whole := base.load(changes), program_for(whole)))
            assert facts(lambda changes=changes: cases.load(changes)) == alone, own


def test_only_cases_with_the_same_gains_share_their_program():
    cases = Cases(Portable.of(rtctl.load(CONFIGS / "chirp_chosm.yaml")))
    changes = [["rig.driver.seed=1"], ["controller.L=0.5"], ["rig.driver.true_plant.mass=0.6", "rig.driver.noise=1e-6"]]
    first, second, third = (cases.load(parse_overrides(own))[1] for own in changes)
    assert first is third and first is not second
