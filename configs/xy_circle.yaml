# A circle of 5 mm radius. Cross-coupled control: the error across the path counts four times, on both axes.
rig: rigs/xy.yaml
duration: 4 s
axes:
  x: {reference: {type: sine, amplitude: 5 mm, frequency: 0.5 Hz, phase: 90 deg}, controller: {type: signal, from: x_pid}}
  y: {reference: {type: sine, amplitude: 5 mm, frequency: 0.5 Hz}, controller: {type: signal, from: y_pid}}
blocks:
  x_part: {type: product, inputs: [x.reference, x.error]}
  y_part: {type: product, inputs: [y.reference, y.error]}
  radial: {type: gain, inputs: [x_part, y_part], gain: [40000, 40000]}   # the radial error, over the radius
  x_across: {type: product, inputs: [radial, x.reference]}
  y_across: {type: product, inputs: [radial, y.reference]}
  x_short: {type: gain, inputs: [x.error, x_across], gain: [-1, -3]}
  y_short: {type: gain, inputs: [y.error, y_across], gain: [-1, -3]}
  x_pid: {type: pid, input: x_short, kp: 1200, ki: 15000, kd: 10, limits: [-5, 5]}
  y_pid: {type: pid, input: y_short, kp: 1200, ki: 15000, kd: 4, limits: [-5, 5]}
