# Networks small enough for exact answers: a function of experiments/networks.py, and its arguments.
networks:
  chain: [chain, 12]
  binary tree: [tree, 12]
  ring: [ring, 12]
  tightly coupled ring:
    - spins
    - [[11, 1], [0, 2], [1, 3], [2, 4], [3, 5], [4, 6], [5, 7], [6, 8], [7, 9], [8, 10], [9, 11], [10, 0]]
    - 1.5
  3 × 4 grid: [grid, 3, 4]
  random: [random_network, [2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2]]
times: [0.5, 1, 1.5, 2]
cases:  # `seen` says when the variable at a position is in its first state, which it did not start in
  - {every: null, seen: {2: 0.65, 11: 1.35, 6: 2}}
  - {every: 0.1, seen: {2: 0.65, 11: 1.35, 6: 2}}
  - {every: 0.1, seen: {0: 0.15, 1: 0.4, 3: 0.65, 4: 0.9, 6: 1.15, 7: 1.4, 9: 1.65, 11: 1.9}}
