# The paper's PID against a sine of 1 V. The paper also shows 5 and 20 rad/s.
rate: 5 kHz
duration: 20 s
reference: 9 mm
disturbance: {type: sine, amplitude: 1 V, frequency: 10 rad/s, fade_in: 3 s}
differentiator: {type: red, r: 8}
controller: {type: pid, kp: 429.064, ki: 4348.267, kd: 2.674}
