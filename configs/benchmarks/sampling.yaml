# Gibbs sampling on a ring too large to solve, checked on one that is not.
variables: 100
small_variables: 12
observed_at: [1.0, 2.0, 3.0]
observed_share: 0.1  # of the variables, at each of those times
times: [0.5, 1.5, 2.5]
precision: 0.01
round_samples: 8192
chains: 64
warmup: 30
cores: 2
most_seconds: 60
