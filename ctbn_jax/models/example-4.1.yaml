# Y -> Z: Example 4.1 of Nodelman, Shelton and Koller (2002), with the start of Example 5.1.
# Z is listed first, which gives the joint states the paper's order.
format: ctbn/1
name: example-4.1
variables:
  Z:
    states: [z1, z2]
    parents: [Y]
    initial:
      - {given: {Y: y1}, probabilities: [0.7, 0.3]}
      - {given: {Y: y2}, probabilities: [0.3, 0.7]}
    intensities:
      - {given: {Y: y1}, matrix: [[-3, 3], [15, -15]]}
      - {given: {Y: y2}, matrix: [[-5, 5], [4, -4]]}
  Y:
    states: [y1, y2]
    initial: [0.3, 0.7]
    intensities: [[-1, 1], [2, -2]]
