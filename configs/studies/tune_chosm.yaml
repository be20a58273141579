# `rtctl tune`: the gains with the least worst-case error against the chirp. With your own --rig, write "vary: identified".
experiment: ../chirp_chosm.yaml
set:
  controller: {type: chosm, k1: 1.4658, k2: 3.3805, k3: 0.44}   # the paper's L = 0.4, as three free gains
  expect: [{metric: rms_error, from: 15 s, max: 29 um}]
vary:
  mass: 20 %
  damping: 20 %
  delay: [1 sample, 5 samples]
  noise: [0 um, 8 um]
from: 15 s
tune:
  gains:
    controller.k1: [1, 100]
    controller.k2: [0.3, 30]
    controller.k3: [0.3, 300]
    differentiator.r: [4, 64]
  limits: {mean_square_control: 0.6 V^2}   # cancelling the chirp exactly takes 0.5
  generations: 30
