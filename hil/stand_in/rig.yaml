# The stand-in's card, wired to the HIL plant.
driver:
  type: nidaq
  device: StandIn
  calibration: {gain: 2.5 mm/V, offset: -2.5 mm}
  amplifier_gain: 2

limits:
  # As loose as those of configs/rigs/hil.yaml, for the same reason.
  longest_gap: 150 ms
  missed_share: 60 %
  frozen: 150 ms
