# The ball-screw axis of the EMPS benchmark, with its published parameters.
driver:
  type: sim
  noise: 0
  sensor_resolution: 50 nm
  true_plant: {hold_voltage: -0.090035 V}   # its steady force of 3.1648 N, which the controller knew nothing of
plant:
  mass: 95.1089 kg
  damping: 203.5034 N s/m
  friction: 20.3935 N
  force_constant: 35.15065                  # N/V, with a resistance of 1
  resistance: 1
  coil_time_constant: 0
  delay: 0
  stroke: [-0.1 m, 0.4 m]
  rest: 0
transfer: none
limits: {coil_current: none}
