# What only a card can do wrong, through the NI driver and the stand-in.
on_demand_timing:
  only: nidaq
  set: [duration=2 s, rig.driver.timing=on_demand]
  faults: [{type: loop_stall, at: 1 s, duration: 3 ms}]
  expect: {exit: 0, status: completed, pins: parked, gaps: true}

many_clocks_missed:   # the card answers with an error, not a warning, but the budget allows it
  only: nidaq
  faults: [{type: loop_stall, at: 1 s, duration: 5 ms}]
  expect: {exit: 0, status: completed, pins: parked, gaps: true}

task_ends_when_many_clocks_are_missed:
  only: nidaq
  stand_in: {lost_clocks: ends}
  faults: [{type: loop_stall, at: 1 s, duration: 5 ms}]
  virtual_only: true
  expect: {exit: 3, status: tripped, says: the card gave up its task, pins: cut, safe_by: 1.0052 s}

every_unknown_at_its_worst:   # but for those that must end a run
  only: nidaq
  stand_in:
    call_us: 45
    start_us: 330
    after_miss: stale
    stalls_in: wait
    watchdog: start_first
    fail: SetRealTimeConvLateErrorsToWarnings=-200452
  set: [duration=2 s, disturbance.fade_in=0.5 s, rig.driver.watchdog.line=port0/line0]
  faults: [{type: loop_stall, at: 0.5 s, duration: 8 ms, every: 0.4 s}]
  virtual_only: true
  expect: {exit: 0, status: completed, pins: parked, gaps: true}

shipped_gap_limit:
  only: nidaq
  faults: [{type: loop_stall, at: 1 s, duration: 11 ms}]
  virtual_only: true
  expect: {exit: 3, status: tripped, says: overrun_gap, pins: cut, safe_by: 1.0114 s, gaps: true, highest_output: 5}

shipped_share_limit:
  only: nidaq
  set: [duration=5 s, disturbance=0]
  faults: [{type: loop_stall, at: 0.5 s, duration: 1.1 ms, every: 10 ms}]
  virtual_only: true
  # 10 % missed, through a lag of 1 s, passes 5 % after ln 2 = 0.69 s.
  expect: {exit: 3, status: tripped, says: overrun_share, pins: cut, safe_by: 1.21 s, gaps: true}

shipped_frozen_limit:
  only: nidaq
  faults: [{type: sensor_frozen, at: 1 s}]
  virtual_only: true
  expect: {exit: 3, status: tripped, says: reading_frozen, pins: cut, safe_by: 1.021 s}

cable_pulled_with_a_resistor_to_ground:
  only: nidaq
  stand_in: {open_input: grounded}
  faults: [{type: cable_pulled, at: 1 s}]
  expect: {exit: 3, status: tripped, says: reading_out_of_range, pins: cut, safe_by: 1.0002 s}

cable_pulled_from_a_floating_input:   # the reading stays plausible, so it takes limits.response to notice
  only: nidaq
  stand_in: {open_input: floating}
  faults: [{type: cable_pulled, at: 1 s}]
  expect: {exit: 3, status: tripped, says: response, pins: cut, safe_by: 2 s, highest: 18 mm}

clock_fails:
  only: nidaq
  stand_in: {io_error: clock}
  faults: [{type: io_error, at: 1 s}]
  set: [duration=2 s, disturbance=0]
  expect: {exit: 3, status: tripped, says: sample clock did not come, pins: cut, safe_by: 1.101 s}

clock_and_writes_fail:
  only: nidaq
  stand_in: {io_error: clock_and_write}
  faults: [{type: io_error, at: 1 s}]
  set: [duration=2 s, disturbance=0, "rig.driver.watchdog={line: port0/line0, timeout: 500 ms}"]
  expect:
    exit: 3
    status: tripped
    says: sample clock did not come
    pins: cut
    safe_by: 1.11 s
    last_calls: [LineLow, ClearTask ao, ClearTask ai, WriteOnDemand ao, ResetDevice]

writes_fail:
  only: nidaq
  faults: [{type: write_error, at: 1 s}]
  expect: {exit: 3, status: tripped, says: IOMMU, pins: cut, safe_by: 1.002 s}

unplugged:
  only: nidaq
  stand_in: {io_error: unplug}
  faults: [{type: io_error, at: 1 s}]
  expect: {exit: 3, status: fault, says: NOT CONFIRMED SAFE, pins: held}

watchdog_stays_fed:
  only: nidaq
  set: [duration=2 s, &watchdog "rig.driver.watchdog={line: port0/line0, timeout: 200 ms}"]
  expect: {exit: 0, status: completed, pins: parked, last_calls: [LineHigh, LineLow, StopTask ao, StopTask ai]}

watchdog_outlasted:
  only: nidaq
  set: [duration=2 s, *watchdog]
  faults: [{type: loop_stall, at: 1 s, duration: 400 ms}]
  expect: {exit: 3, status: tripped, says: the watchdog expired, pins: cut, safe_by: 1.201 s}

watchdog_saves_the_coil_when_both_are_killed:
  only: nidaq
  set: [duration=600 s, *watchdog]
  actions: [{at: 0.5 s, do: kill_both}]
  expect: {exit: -9, status: incomplete, pins: cut, recover: true}

disarmed_watchdog_saves_nothing_when_both_are_killed:   # which is why the bring-up tests it
  only: nidaq
  stand_in: {after_kill: is_disarmed}
  set: [duration=600 s, *watchdog]
  actions: [{at: 0.5 s, do: kill_both}]
  virtual_only: true
  expect: {exit: -9, status: incomplete, says: THE OUTPUT MAY STILL HOLD, pins: held, recover: true}

loop_killed_and_its_reservations_linger:
  only: nidaq
  stand_in: {after_kill: is_disarmed, lingers: 15}
  set: [duration=600 s, *watchdog]
  actions: [{at: 0.5 s, do: kill_loop}]
  virtual_only: true
  expect:
    exit: 3
    status: fault
    says: the supervisor wrote the safe output
    pins: cut
    last_calls: [LineLow, WriteOnDemand ao, LineLow, WriteOnDemand ao]
