# A flexure stage follows a jerk-limited move, with a notch on its resonance.
rig: rigs/flexure.yaml
duration: 1 s
reference: {type: move, points: [0 mm, 0.5 mm, -0.5 mm], speed: 20 mm/s, acceleration: 2 m/s^2, jerk: 400, dwell: 0.2 s}
feedforward: model
controller: {type: transfer_function, numerator: [6, 500, 6e4], denominator: [1e-4, 1, 0]}
filters:
  - {type: notch, frequency: 180 Hz, depth: -30 dB, width: 1}
expect: [{metric: peak_error, max: 20 um}]
