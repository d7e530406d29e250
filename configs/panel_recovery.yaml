# Arcs that `learn` recovers from simulated panels.
# Each variable is on or off. While a parent is on, it multiplies its child's rate of turning on.
rates: {"on": 0.25, "off": 0.5}
arcs:  # parent, child, hazard ratio: a cycle of six with a chord
  - [A, B, 3]
  - [B, C, 3]
  - [C, D, 3]
  - [D, E, 0.33]
  - [E, F, 3]
  - [F, A, 3]
  - [A, D, 3]
visits: 6
gap: [0.5, 1.5]  # uniform
subjects: [300, 600]
repeats: 5
seed: 0
