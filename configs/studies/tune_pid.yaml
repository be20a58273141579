# `rtctl tune`: the gains with the least worst-case error against the chirp. For a rig of your own, see tune_measured.yaml.
experiment: ../chirp_pid.yaml
set:
  expect: [{metric: rms_error, from: 15 s, max: 29 um}]
vary:
  mass: 20 %
  damping: 20 %
  delay: [1 sample, 5 samples]
  noise: [0 um, 8 um]
from: 15 s
tune:
  gains:
    controller.kp: [300, 100000]
    controller.ki: [3000, 10000000]
    controller.kd: [1, 300]
    differentiator.r: [4, 64]
  limits: {mean_square_control: 0.6 V^2}   # cancelling the chirp exactly takes 0.5
  generations: 30
