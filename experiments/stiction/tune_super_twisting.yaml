# `rtctl tune`: the three studies in this folder differ only in the controller and its three ranges.
experiment: task.yaml
set:
  controller: {type: super_twisting, k1: 8, k2: 30, lambda: 100, input_gain: 6.1}   # the model's m/s² per volt
vary:
  mass: 20 %
  friction.static: [0.35 N, 0.7 N]
  modes.0.frequency: 10 %
  delay: [1 sample, 5 samples]
  noise: [1 um, 8 um]
seed: 0
tune:
  gains:
    controller.k1: [0.3, 300]
    controller.k2: [1, 1000]
    controller.lambda: [3, 3000]
    differentiator.r: [3, 100]
  limits: {mean_square_control: 0.3 V^2}   # a loop that follows closely takes about 0.22
  generations: 30
  checks: 40
