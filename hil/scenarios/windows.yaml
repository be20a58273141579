# The ways out that only Windows has.
ctrl_break:
  system: windows
  set: &long [duration=600 s, disturbance.amplitude=0.3 V]
  actions: [{at: 0.5 s, do: SIGBREAK}]
  only: hil
  expect: {exit: 149, status: stopped, says: parked on SIGBREAK, pins: parked}

console_closed:
  system: windows
  set: *long
  actions: [{at: 0.5 s, do: close_console}]
  only: hil
  expect: {exit: 129, status: stopped, says: console, pins: parked}

console_closed_in_a_long_park:  # Windows ends the supervisor after 5 s
  system: windows
  set: [duration=600 s, disturbance.amplitude=0.3 V, rig.transfer.park=20 s]
  actions: [{at: 0.5 s, do: close_console}, {at: park, do: SIGKILL}]
  only: hil
  expect: {exit: killed, status: stopped, pins: parked, recover: true}

logged_off:
  system: windows
  set: &short_park [duration=600 s, disturbance.amplitude=0.3 V, rig.transfer.park=0.5 s]
  actions: [{at: 0.5 s, do: log_off}]
  only: hil
  expect: {exit: 142, status: stopped, says: logging off, pins: parked}

logged_off_with_the_loop_first:
  system: windows
  set: *short_park
  actions: [{at: 0.5 s, do: log_off_loop}]
  only: hil
  expect: {exit: 0, status: stopped, pins: parked}

logged_off_in_a_long_park:
  system: windows
  set: &long_park [duration=600 s, disturbance.amplitude=0.3 V, rig.transfer.park=60 s]
  actions: [{at: 0.5 s, do: log_off}]
  only: hil
  expect: {exit: 142, status: stopped, says: went safe at once, pins: cut}

sent_to_sleep:
  system: windows
  set: *long
  actions: [{at: 0.5 s, do: sleep}]
  expect: {exit: 148, status: stopped, says: sleep, pins: cut}

sent_to_sleep_without_a_supervisor:
  system: windows
  set: *long_park
  actions: [{at: 0.5 s, do: SIGKILL}, {at: park, do: sleep_loop}]
  only: hil
  expect: {exit: killed, status: stopped, says: went safe at once, pins: cut, recover: true}
