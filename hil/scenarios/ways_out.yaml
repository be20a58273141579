# Every way in which a run can be ended from outside.
ctrl_c:
  set: &long [duration=600 s, disturbance.amplitude=0.3 V]
  actions: [{at: 0.5 s, do: SIGINT}]
  on_hardware: true
  expect: {exit: 130, status: stopped, says: parked on SIGINT, pins: parked}

ctrl_c_twice:
  set: [duration=600 s, rig.transfer.park=60 s]
  actions: [{at: 0.5 s, do: SIGINT}, {at: park, do: SIGINT}]
  expect: {exit: 130, status: stopped, says: went safe at once, pins: cut}

terminated:
  system: linux
  set: *long
  actions: [{at: 0.5 s, do: SIGTERM}]
  expect: {exit: 143, status: stopped, pins: parked}

hung_up:
  system: linux
  set: *long
  actions: [{at: 0.5 s, do: SIGHUP}]
  only: hil
  expect: {exit: 129, status: stopped, pins: parked}

terminal_closed:
  system: linux
  set: *long
  actions: [{at: 0.5 s, do: close_terminal}]
  only: hil
  expect: {exit: 129, status: stopped, pins: parked}

pipe_closed:
  set: *long
  actions: [{at: 0.5 s, do: close_pipe}]
  only: hil
  expect: {exit: 141, status: stopped, pins: parked}

ctrl_z_briefly:
  set: [duration=25 s]
  actions: [{at: 0.5 s, do: SIGSTOP}, {at: 6 s, do: SIGCONT}]
  only: hil
  expect: {exit: 0, status: completed, pins: parked}

ctrl_z_for_long:
  set: *long
  actions: [{at: 0.5 s, do: SIGSTOP}, {at: end, do: SIGCONT}]
  expect: {exit: 3, status: fault, says: the ring was nearly full, pins: parked}

supervisor_killed:
  set: *long
  actions: [{at: 0.5 s, do: SIGKILL}]
  expect: {exit: killed, status: incomplete, says: the loop parked by itself, pins: parked, recover: true}

loop_killed:
  set: *long
  actions: [{at: 0.5 s, do: kill_loop}]
  expect: {exit: 3, status: fault, says: the supervisor wrote the safe output, pins: cut}

loop_hung:
  set: [duration=600 s, disturbance=0]
  actions: [{at: 0.5 s, do: hang_loop}]
  expect: {exit: 3, status: fault, says: the loop hung, pins: cut}

both_killed:
  set: *long
  actions: [{at: 0.5 s, do: kill_both}]
  expect: {exit: killed, status: incomplete, says: THE OUTPUT MAY STILL HOLD, pins: held, recover: true}

disk_full:
  system: linux
  set: *long
  actions: [{at: 0.5 s, do: fill_disk}]
  only: hil
  expect: {exit: 3, status: fault, says: could not be written, pins: parked, recover: true}

second_run:
  set: *long
  actions: [{at: -3 s, do: second_run}, {at: 0.5 s, do: SIGINT}]
  expect: {exit: 130, status: stopped, says: "the second run gave 2", pins: parked}
