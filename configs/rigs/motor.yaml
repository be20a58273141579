# A small DC motor with an encoder of 2,048 counts, simulated. It has more inertia and friction than its model.
driver:
  type: sim
  noise: 0
  sensor_resolution: 0.17578125 deg
  true_plant: {inertia: 250 g cm^2, friction: 1.5 mN m}
  inputs: {current: {noise: 2 mA}}
plant:
  inertia: 200 g cm^2
  torque_constant: 42 mN m/A
  resistance: 8.4 ohm
  damping: 2.2e-4               # N m s/rad; 2.1e-4 of it is the back EMF
  coil_time_constant: 0.14 ms
  stroke: none
  rest: anywhere
limits: {output: [-10 V, 10 V], coil_current: 0.5 A}
inputs:
  current: {unit: A, range: [-2 A, 2 A]}
  button: {digital: true}       # reads 1 until it is pressed
outputs:
  power: {digital: true}
emergency_stop: button
enable: power
