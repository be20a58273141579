# A step from 8 mm to 10 mm, at a rate that a USB device can hold. See rigs/nidaq_usb.yaml.
rate: 200 Hz
duration: 3 s
reference: {type: step, offset: 8 mm, amplitude: 2 mm, at: 0.5 s}
differentiator: {type: lowpass, cutoff: 40 Hz}
controller: {type: pid, kp: 429.064, ki: 2000, kd: 2.674}
expect:
  - {metric: peak_error, from: 2 s, max: 50 um}
