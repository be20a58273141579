# `rtctl tune`: the three studies in this folder differ only in the controller and its three ranges.
experiment: task.yaml
set:
  controller: {type: pid, kp: 429, ki: 4348, kd: 2.67}
vary:
  mass: 20 %
  friction.static: [0.35 N, 0.7 N]
  modes.0.frequency: 10 %
  delay: [1 sample, 5 samples]
  noise: [1 um, 8 um]
seed: 0
tune:
  gains:
    controller.kp: [100, 100000]
    controller.ki: [10000, 10000000]
    controller.kd: [0.3, 300]
    differentiator.r: [3, 100]
  limits: {mean_square_control: 0.3 V^2}   # a loop that follows closely takes about 0.22
  generations: 30
  checks: 40
