# A voice coil and an analogue sensor on a card that Linux's Comedi serves. THIS RIG MOVES REAL HARDWARE.
# It does not run until you have filled in the calibration and the amplifier's gain: see docs/hardware.md.
driver:
  type: comedi
  device: /dev/comedi0          # `rtctl doctor` lists them
  input: ai0                    # tie it to ground with 10 kΩ, so that a pulled cable reads 0 V
  terminal: differential        # or rse, nrse: a wrong one gives no error, only a wrong reading
  input_range: [-10 V, 10 V]
  output: ao0
  output_range: [-10 V, 10 V]   # if a jumper sets the card's, give that too, as jumper_range
  calibration:                  # position = offset + gain × volts; or table: [[1 V, 0 mm], [8.2 V, 18 mm]]
    gain:                       # such as 2.5 mm/V
    offset:                     # such as -2.5 mm
  amplifier_gain:               # coil volts per volt from the card
  # amplifier_offset: 2.5 V     # the card's volts for no output, if output_range is only positive
  noise: 4 um                   # the sensor's, as `rtctl doctor` measures it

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
