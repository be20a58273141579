# A circle of 5 mm radius. Cross-coupled control: the error across the path counts four times, on both axes.
rig: rigs/xy.yaml
duration: 4 s
axes:
  x:
    reference: {type: sine, amplitude: 5 mm, frequency: 0.5 Hz, phase: 90 deg}
    controller: {type: signal, from: x_pid}
  y:
    reference: {type: sine, amplitude: 5 mm, frequency: 0.5 Hz}
    controller: {type: signal, from: y_pid}
blocks:
  cos: {type: gain, input: x.reference, gain: 0.2 1/mm}
  sin: {type: gain, input: y.reference, gain: 0.2 1/mm}
  x_part: {type: product, inputs: [cos, x.error]}
  y_part: {type: product, inputs: [sin, y.error]}
  contour: {type: sum, inputs: [x_part, y_part]}    # the error across the path
  x_across: {type: product, inputs: [cos, contour]}
  y_across: {type: product, inputs: [sin, contour]}
  x_demand: {type: gain, inputs: [x.error, x_across], gain: [-1, -3]}
  y_demand: {type: gain, inputs: [y.error, y_across], gain: [-1, -3]}
  x_pid: {type: pid, input: x_demand, kp: 1500, ki: 30000, kd: 12, limits: [-5 V, 5 V]}
  y_pid: {type: pid, input: y_demand, kp: 1500, ki: 30000, kd: 5, limits: [-5 V, 5 V]}
