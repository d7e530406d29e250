# Networks small enough for exact answers: a function of experiments/networks.py, and its arguments.
networks:
  chain of 12: [chain, 12]
  tree of 12: [tree, 12]
  ring of 12: [ring, 12]
  ring of 12, tightly coupled:
    - spins
    - [[11, 1], [0, 2], [1, 3], [2, 4], [3, 5], [4, 6], [5, 7], [6, 8], [7, 9], [8, 10], [9, 11], [10, 0]]
    - 1.5
  3 × 4 grid: [grid, 3, 4]
  random, 12 variables: [random_network, [2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2]]
times: [0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2]
observations: {2: 0.65, 11: 1.35, 6: 2}  # the variable at this position is in its first state then
spacings: [null, 0.1]
