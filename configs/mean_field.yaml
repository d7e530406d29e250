# Mean field. Leave a part out to skip it.
grid:
  runs: [[10, 0.1], [10, 0.3], [20, 0.3], [40, 0.3]]  # the side, and the coupling
  horizon: 1.0
  times: [0.25, 0.5, 0.75]
  sampled_side: 10
  sweeps: 8192
  warmup: 30
variational_em:
  count: 40
  truth: {rise: 0.4, fall: 0.8, pull: 1.4}
  start: {rise: 1.0, fall: 1.0, pull: 1.0}
  subjects: 30
  visits: 11
  gaps: [0.5, 1.0]
  seeds: 3
errors:
  graphs: {chain: [12], ring: [12], grid: [3, 4]}
  couplings: [0.1, 0.25, 0.5]
  times: [0.5, 1.5, 2.5]
  observed_at: [1.0, 2.0, 3.0]
  observed_each: 2
  recalculate_every: 0.25
  samples: 8192
  warmup: 30
