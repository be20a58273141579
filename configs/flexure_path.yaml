# A flexure stage follows a path from a CSV file.
rig: rigs/flexure.yaml
duration: 1.2 s
reference: {type: table, file: flexure_path.csv, column: x}
feedforward: model
controller: {type: transfer_function, numerator: [6, 500, 6e4], denominator: [1e-4, 1, 0]}
filters:
  - {type: notch, frequency: 180 Hz, depth: -30 dB, width: 1}
expect: [{metric: peak_error, max: 10 um}]
