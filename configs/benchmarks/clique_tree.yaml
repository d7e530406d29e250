# All marginals of a chain, smoothed, with 20 recalculations on the grid and 10 observations.
variables: [200, 2000]
times: [0.5, 1, 1.5, 2, 2.1]
every: 0.1
observations: 10
checked: {variables: 8, tolerance: 0.05}  # the head of the chain, against exact inference
cores: 2
repeats: 5
targets: {cold_seconds: 30, warm_ratio: 15, compile_ratio: 3}
