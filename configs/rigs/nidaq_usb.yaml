# A voice coil and an inductive sensor on an NI USB-6002 or USB-6003. THIS RIG MOVES REAL HARDWARE.
# It is for rates of about 200 Hz, as in usb_step.yaml. These devices need Windows.
# It does not run until you have filled in the calibration and the amplifier's gain: see docs/hardware.md.
driver:
  type: nidaq
  device: Dev1                  # `rtctl doctor` lists the names
  timing: on_demand             # no USB device can pace a loop by its own clock
  input: ai0                    # AI 4 is its negative lead. Join the two by 10 kΩ, so that a pulled cable reads 0 V
  terminal: differential
  input_range: [-10 V, 10 V]
  output: ao0
  output_range: [-10 V, 10 V]
  calibration:                  # position = offset + gain × volts
    gain:                       # such as 2.5 mm/V
    offset:                     # such as -2.5 mm
  amplifier_gain:               # coil volts per volt from the device
  noise: 4 um                   # the sensor's, as `rtctl doctor` measures it

plant:                          # the paper's rig: enter your data sheet's, then refine with `rtctl identify`
  mass: 0.538 kg
  damping: 80.49
  force_constant: 17.16
  resistance: 5.23
  coil_time_constant: 1.2 ms
  stroke: [0 mm, 18 mm]
  gravity: 9.81                 # it is vertical; for a horizontal axis, 0 and `rest: anywhere`
  delay: 3 ms                   # enter what `rtctl doctor --loop-back` measures

limits:                         # these devices have no watchdog: keep the amplifier's switch within reach
  output: [-5 V, 5 V]           # at the coil
  safe_output: 0 V
  position: [0.5 mm, 17.5 mm]
  coil_current: 1 A             # continuous rms: enter your coil's rating
  longest_gap: 25 ms            # a USB transfer is sometimes late by several periods
  missed_share: 5 %
