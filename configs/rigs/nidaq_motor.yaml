# A DC motor with an encoder, a current monitor, an emergency stop and an enable line, on an NI card.
# THIS RIG MOVES REAL HARDWARE. It does not run until you have filled in the encoder and the gains: see docs/hardware.md.
driver:
  type: nidaq
  device: Dev1
  input: ctr0
  encoder:                      # such as {counts: 2048}: four times its lines. Add reversed: true if it counts down
  output: ao0
  amplifier_gain:               # motor volts per volt from the card
  inputs:
    current: {input: ai0, calibration: {gain: null}, noise: 2 mA}   # such as 0.5 A/V
    button: {input: port0/line1}    # high until it is pressed or its wire breaks; with 1 kΩ to ground
  outputs:
    power: {output: port0/line0}    # with 1 kΩ to ground
  # watchdog: {timeout: 50 ms}      # an X Series card drops `power` this long after the PC dies; else after 1.2 s
  # filter: 5.12 us                 # of the encoder, beside a PWM amplifier

plant:                          # enter your data sheet's
  inertia: 200 g cm^2
  torque_constant: 42 mN m/A
  resistance: 8.4 ohm
  damping: 2.2e-4
  coil_time_constant: 0.14 ms
  stroke: none
  rest: anywhere
limits: {output: [-10 V, 10 V], coil_current: 0.5 A}
inputs:
  current: {unit: A, range: [-2 A, 2 A]}
  button: {digital: true}
outputs:
  power: {digital: true}
emergency_stop: button
enable: power
