# The paper's identification sweep: 25 sines, 20 steady periods each, about 10 minutes in all.
rate: 5 kHz
reference: 9 mm
disturbance:
  type: stepped_sine
  start: 1 rad/s
  end: 1000 rad/s
  steps: 25
  periods: 20
  amplitude: [0.7 V, 0.7 V, 1.5 V]   # first, middle and last step: at 1 rad/s, 0.7 V already gives ±6.8 mm
controller: {type: pid, kp: 100}   # just enough to keep the carriage near the middle
