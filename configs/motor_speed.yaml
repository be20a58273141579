# A DC motor held at 1200 rpm by a pid block, against a step of load at 2 s.
rig: rigs/motor.yaml
duration: 3 s
differentiator: {type: lowpass, cutoff: 50 Hz}
blocks:
  wanted: {type: constant, value: 1200 rpm, fade_in: 0.5 s}
  speed_error: {type: sum, inputs: [wanted, velocity], signs: [+, -]}
  drive: {type: pid, input: speed_error, kp: 0.15, ki: 2, limits: [-10 V, 10 V]}
controller: {type: signal, from: drive}
disturbance: {type: step, amplitude: -1 V, at: 2 s}
