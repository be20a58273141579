# The stand-in's card, wired to the HIL plant. A test holds all but the driver to configs/rigs/nidaq.yaml.
driver:
  type: nidaq
  device: StandIn
  calibration: {gain: 2.5 mm/V, offset: -2.5 mm}
  amplifier_gain: 2

limits:
  output: [-5 V, 5 V]
  longest_gap: 10 ms
  missed_share: 5 %
