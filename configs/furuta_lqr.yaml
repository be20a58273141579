# A Furuta pendulum, let go near upright and balanced by LQR with Q = I and R = 1.
rig: rigs/furuta.yaml
duration: 5 s
reference: 0 deg
differentiator: {type: lowpass, cutoff: 30 Hz}
blocks:
  tilt_rate: {type: derivative, input: tilt, cutoff: 30 Hz}
  lqr: {type: gain, inputs: [error, tilt, velocity, tilt_rate], gain: [1, -34.8, 1.33, -3.07], unit: V}
controller: {type: signal, from: lqr}
