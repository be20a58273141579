# Each fault, and how soon the pins must be safe. Times are the run's: the approach begins at -3 s.
sensor_frozen:
  faults: [{type: sensor_frozen, at: 1 s}]
  expect: {exit: 3, status: tripped, says: reading_frozen, pins: cut, safe_by: 1.151 s}

sensor_nan:
  faults: [{type: sensor_nan, at: 1 s}]
  expect: {exit: 3, status: tripped, says: reading_not_finite, pins: cut, safe_by: 1.0002 s}

sensor_spike:
  faults: [{type: sensor_spike, at: 1 s, size: 3 mm, duration: 20 ms}]
  expect: {exit: 3, status: tripped, says: reading_jumped, pins: cut, safe_by: 1.0002 s}

cable_pulled:
  faults: [{type: cable_pulled, at: 1 s}]
  expect: {exit: 3, status: tripped, says: reading_out_of_range, pins: cut, safe_by: 1.0002 s}

wrong_calibration:
  faults: [{type: sensor_offset, size: 5 mm}]
  expect: {exit: 3, status: tripped, says: start_position, pins: cut, highest: 0.1 mm, highest_output: 0}

amplifier_off:
  faults: [{type: actuator_dead}]
  expect: {exit: 3, status: tripped, says: following_error, pins: cut, safe_by: -2.2 s, highest_output: 4.25}

wiring_reversed:
  faults: [{type: actuator_reversed}]
  expect: {exit: 3, status: tripped, says: following_error, pins: cut, safe_by: -2.2 s, highest_output: 4.25}

amplifier_dies:
  faults: [{type: actuator_dead, at: 1 s}]
  expect: {exit: 3, status: tripped, says: position_window, pins: cut, safe_by: 1.3 s}

light_load_is_rejected:
  faults: [{type: load_step, at: 1 s, size: -2 N}]
  expect: {exit: 0, status: completed, pins: parked}

heavy_load_overheats:
  set: [duration=20 s, disturbance=0, "rig.limits.output=[-10 V, 10 V]"]   # 5 V cannot carry this load
  faults: [{type: load_step, at: 1 s, size: -10 N}, {type: load_step, at: 1.5 s, size: -10 N}]
  # 1.47 A from 1.5 s on passes 1 A rms after about 6 s, with a thermal time of 10 s.
  expect: {exit: 3, status: tripped, says: coil_heating, pins: cut, safe_by: 7.5 s}

read_error:
  faults: [{type: io_error, at: 1 s}]
  expect: {exit: 3, status: tripped, says: driver_read, pins: cut, safe_by: 1.001 s}

write_error_that_passes:
  faults: [{type: write_error, at: 1 s, duration: 40 ms}]
  only: hil
  expect: {exit: 3, status: tripped, says: driver_write, pins: cut, safe_by: 1.042 s}

write_error_that_stays:
  faults: [{type: write_error, at: 1 s}]
  only: hil
  expect: {exit: 3, status: fault, says: NOT CONFIRMED SAFE, pins: held}

short_stalls_are_skipped:
  faults: [{type: loop_stall, at: 0.5 s, duration: 0.5 ms, every: 0.1 s}]
  expect: {exit: 0, status: completed, pins: parked, gaps: true}

long_stall:
  faults: [{type: loop_stall, at: 1 s, duration: 160 ms}]
  expect: {exit: 3, status: tripped, says: overrun_gap, pins: cut, safe_by: 1.161 s, gaps: true}

many_stalls:
  set: [duration=5 s, disturbance=0, rig.limits.missed_share=30 %]
  faults: [{type: loop_stall, at: 0.5 s, duration: 2 ms, every: 3 ms}]
  expect: {exit: 3, status: tripped, says: overrun_share, pins: cut, safe_by: 1.5 s, gaps: true}
