# The paper's experiment for choosing the differentiator's r: a chirp up to 80 rad/s.
# Give its log to `rtctl design red`.
rate: 5 kHz
duration: 20 s
reference: 9 mm
disturbance: {type: chirp, amplitude: 0.8 V, start: 5 rad/s, end: 80 rad/s, fade_in: 2 s}
controller: {type: pid, kp: 100}   # uses no velocity, so the motion does not depend on r
