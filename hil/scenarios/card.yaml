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

clock_fails:
  only: nidaq
  stand_in: {io_error: clock}
  faults: [{type: io_error, at: 1 s}]
  set: [duration=2 s, disturbance=0]
  expect: {exit: 3, status: tripped, says: sample clock did not come, pins: cut, safe_by: 1.21 s}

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
