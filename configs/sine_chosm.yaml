# CHOSM against a sine of 1 V. Try --set "disturbance.frequency=20 rad/s".
rate: 5 kHz
duration: 20 s
reference: 9 mm
disturbance: {type: sine, amplitude: 1 V, frequency: 10 rad/s, fade_in: 3 s}
differentiator: {type: red, r: 8}
controller: {type: chosm, L: 0.4}
