# The chirp under a controller of your own: continuous twisting, from twisting.py beside this file.
rate: 5 kHz
duration: 65 s
reference: 9 mm
disturbance: {type: chirp, amplitude: 1 V, start: 0.06 rad/s, end: 30 rad/s, fade_in: 10 s}
differentiator: {type: red, r: 8}
controller: {type: twisting.py:Twisting, k1: 1.4658, k2: 3.3805, k3: 0.44, k4: 0.2}
