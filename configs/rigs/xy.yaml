# A horizontal XY stage, simulated. x carries y, so it is the heavier; both have friction that the model lacks.
driver:
  type: sim
  noise: 0.5 um
  axes:
    x: {true_plant: {mass: 1.5 kg, friction: 0.5 N}}
    y: {true_plant: {damping: 70, friction: 0.2 N}}
axes:
  x: {plant: {mass: 1.2 kg, stroke: [-10 mm, 10 mm], rest: anywhere}}
  y: {plant: {mass: 0.5 kg, stroke: [-10 mm, 10 mm], rest: anywhere}}
limits: {output: [-5 V, 5 V]}
