# `rtctl tune`: a PID for the voice coil that `rtctl identify --save-rig` has measured. Name that file with --rig.
experiment: ../chirp_pid.yaml
set:
  duration: 6 s
  disturbance.fade_in: 2 s
  differentiator: {type: lowpass, cutoff: 200 Hz}   # linear, so that a large error meets the same margins as a small one
  expect: []
vary: identified
tune:
  gains:
    controller.kp: [300, 30000]
    controller.ki: [3000, 3000000]
    controller.kd: [1, 150]
    differentiator.cutoff: [30 Hz, 1000 Hz]
  limits:
    sensitivity_peak: 2            # at least 6 dB and 29° of margin: friction can hide an unstable loop from a run
    mean_square_control: 0.8 V^2   # cancelling the chirp takes 0.5; the rest is for friction and the sensor's noise
  expect: 30 %   # a run of the tuned file fails if its error is this far above the worst that `tune` predicted
