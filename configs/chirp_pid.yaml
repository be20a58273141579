# The paper's chirp experiment under its PID controller (Smax -52 dB, phase margin 60°).
rate: 5 kHz
duration: 65 s
reference: 9 mm
disturbance: {type: chirp, amplitude: 1 V, start: 0.06 rad/s, end: 30 rad/s, fade_in: 10 s}
differentiator: {type: red, r: 8}
controller: {type: pid, kp: 429.064, ki: 4348.267, kd: 2.674}
expect:
  - {metric: rms_error, from: 15 s, max: 1.6 mm}
