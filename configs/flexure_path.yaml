# A flexure stage follows a path from a CSV file.
rig: rigs/flexure.yaml
duration: 1.2 s
reference: {type: table, file: flexure_path.csv, column: x}
feedforward: model
controller: {type: transfer_function, numerator: [9, 950, 1.5e5], denominator: [1e-4, 1, 0]}
filters:
  - {type: notch, frequency: 180 Hz, depth: -30 dB, width: 0.6}
expect: [{metric: peak_error, max: 10 um}]
