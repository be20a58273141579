# The paper's chirp experiment under sliding-mode control (CHOSM).
rate: 5 kHz
duration: 65 s
reference: 9 mm
# Without the fade-in, CHOSM leaves the stroke: the slow start of the chirp outruns its integrator.
disturbance: {type: chirp, amplitude: 1 V, start: 0.06 rad/s, end: 30 rad/s, fade_in: 10 s}
differentiator: {type: red, r: 8}
controller: {type: chosm, L: 0.4}
expect:
  - {metric: rms_error, from: 15 s, max: 1.1 mm}
