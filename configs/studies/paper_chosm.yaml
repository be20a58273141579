# `rtctl sweep`: the paper's CHOSM on the plants that the tuning studies use, to compare with.
experiment: ../chirp_chosm.yaml
vary:
  mass: 20 %
  damping: 20 %
  delay: [1 sample, 5 samples]
  noise: [0 um, 8 um]
from: 15 s
