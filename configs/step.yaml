# A step of the reference from 8 mm to 10 mm, under the paper's PID.
rate: 5 kHz
duration: 3 s
reference: {type: step, offset: 8 mm, amplitude: 2 mm, at: 0.5 s}
controller: {type: pid, kp: 429.064, ki: 4348.267, kd: 2.674}
expect:
  - {metric: peak_error, from: 2 s, max: 50 um}
