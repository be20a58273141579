# `rtctl tune`: a PID for the voice coil that `rtctl identify --save-rig` has measured. Name that file with --rig.
experiment: ../chirp_pid.yaml
set:
  duration: 8 s
  disturbance.fade_in: 2 s
  differentiator: {type: lowpass, cutoff: 200 Hz}   # linear, so that a large error meets the same margins as a small one
  expect: []
vary: identified
from: 2 s
tune:
  gains:
    controller.kp: [300, 100000]
    controller.ki: [3000, 10000000]
    controller.kd: [1, 300]
    differentiator.cutoff: [30 Hz, 1000 Hz]
  limits: {sensitivity_peak: 2}   # at least 6 dB and 29° of margin. Friction can hide an unstable loop from a simulation
  generations: 12
  expect: 30 %   # a run of the tuned file fails if its error is this far above the promise
