# Runs with nothing wrong. Those marked on_hardware also run on a real rig, with `pytest hil --rig FILE`.
gentle_sine:
  set: [duration=2 s, disturbance.amplitude=0.3 V]
  on_hardware: true
  expect: {exit: 0, status: completed, pins: parked}

paper_chirp:
  experiment: chirp_chosm
  set: []
  plant: process
  expect: {exit: 0, status: completed, pins: parked, rms_error: [0.956 mm, 1.056 mm]}   # 1.006 mm ± 5 %

output_clamp:
  set: [duration=2 s, disturbance.fade_in=0.5 s, "rig.limits.output=[-2, 2]"]
  only: hil
  expect: {exit: 0, status: completed, pins: parked, highest_output: 2}

rehearsal_refuses:
  experiment: chirp_chosm
  set: [disturbance.fade_in=0]
  expect: {exit: 2, pins: untouched, says: "would trip in its rehearsal"}

rehearsal_overridden:
  experiment: chirp_chosm
  set: [disturbance.fade_in=0]
  flags: [--no-rehearsal]
  expect: {exit: 3, status: tripped, says: position_window, pins: cut, highest: 17.7 mm}
