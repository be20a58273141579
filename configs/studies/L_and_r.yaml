# `rtctl sweep`: the paper's CHOSM over its one scale L and the differentiator's r, on four plants.
experiment: ../chirp_chosm.yaml
grid:
  controller.L: {from: 0.2, to: 25.6, steps: 8, spacing: log}
  differentiator.r: {from: 4, to: 32, steps: 7, spacing: log}
vary:
  mass: 20 %
  damping: 20 %
from: 15 s
