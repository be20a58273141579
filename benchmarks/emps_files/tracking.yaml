# The benchmark's own controller, u = 243.45 (160.18 (r - y) - (y[k] - y[k-2])/2 ms), on its own reference.
rig: rig.yaml
rate: 1 kHz
duration: 24.841 s
reference: {type: table, file: DATA_EMPS.mat, column: qg}
blocks:
  speed: {type: transfer_function, input: position, numerator: [500, 0, -500], denominator: [1, 0, 0], period: 1 ms}
  law: {type: gain, inputs: [error, speed], gain: [-38995.821, -243.45]}
controller: {type: signal, from: law}
