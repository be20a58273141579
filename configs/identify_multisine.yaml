# Mass, damping, spring, friction, lag, delay and modes up to 500 Hz, in 40 seconds.
rate: 5 kHz
duration: 40 s
reference: 9 mm
disturbance: {type: multisine, amplitude: 2 V, start: 2 Hz, end: 500 Hz, period: 2 s, lines: 60, fade_in: 1 s}
controller: {type: pid, kp: 300, ki: 300}   # just enough to keep the carriage near the middle
