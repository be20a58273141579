# A voice coil and an inductive sensor on an NI card. THIS RIG MOVES REAL HARDWARE.
# It does not run until you have filled in the calibration and the amplifier's gain: see docs/hardware.md.
driver:
  type: nidaq
  device: Dev1                  # `rtctl doctor` lists the names
  timing: hardware              # on_demand for cards without hardware-timed single point, such as a CompactDAQ
  input: ai0                    # tie it to ground with 10 kΩ, so that a pulled cable reads 0 V
  terminal: differential        # or rse, nrse: a wrong one gives no error, only a wrong reading
  input_range: [-10 V, 10 V]
  output: ao0                   # or with a device of its own, such as cDAQ1Mod2/ao0
  output_range: [-10 V, 10 V]
  calibration:                  # position = offset + gain × volts; or table: [[1 V, 0 mm], [8.2 V, 18 mm]]
    gain:                       # such as 2.5 mm/V
    offset:                     # such as -2.5 mm
  amplifier_gain:               # coil volts per volt from the card
  # amplifier_offset: 2.5 V     # the card's volts for no output, if output_range is only positive
  noise: 4 um                   # the sensor's, as `rtctl doctor` measures it
  # Only this protects the coil if the PC dies. Wire the line to the amplifier's enable input, with 1 kΩ to ground.
  # watchdog: {line: port0/line0, timeout: 50 ms}

plant:                          # the paper's rig: enter your data sheet's, then refine with `rtctl identify`
  mass: 0.538 kg
  damping: 80.49
  force_constant: 17.16
  resistance: 5.23
  coil_time_constant: 1.2 ms
  stroke: [0 mm, 18 mm]
  gravity: 9.81                 # it is vertical; for a horizontal axis, 0 and `rest: anywhere`
  delay: 1 sample

limits:
  output: [-5 V, 5 V]           # at the coil
  safe_output: 0 V
  position: [0.5 mm, 17.5 mm]
  coil_current: 1 A             # continuous rms: enter your coil's rating
  longest_gap: 10 ms
  missed_share: 5 %
