# Two variables in a cycle: Example 3.4 of Nodelman, Shelton and Koller (2002).
# Z is listed first, which gives the joint states the paper's order.
format: ctbn/1
name: example-3.4
variables:
  Z:
    states: [z1, z2]
    parents: [W]
    intensities:
      - {given: {W: w1}, matrix: [[-5, 5], [6, -6]]}
      - {given: {W: w2}, matrix: [[-7, 7], [8, -8]]}
  W:
    states: [w1, w2]
    parents: [Z]
    intensities:
      - {given: {Z: z1}, matrix: [[-1, 1], [2, -2]]}
      - {given: {Z: z2}, matrix: [[-3, 3], [4, -4]]}
