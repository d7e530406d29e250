# python -m experiments.gpu. Where there is no GPU, a job's `small` settings replace its others.
most_seconds: 450  # for the whole run
seconds: 120       # for a job's first call, and again for its warm ones; a job may have its own
cores: 4           # for each job that compiles at one time
repeats: 3
tolerance: {float32: 1.0e-4, float64: 1.0e-9}  # relative to the largest entry of each array
standard_errors: 4                             # for the samplers
jobs:
  readme: {job: readme, network: drug}
  dense: {job: exact, engine: dense, network: ring 11, small: {network: ring 4}}
  matrix-free: {job: marginals, network: ring 24, small: {network: ring 11}}
  smoothing: {job: exact, engine: matrix-free, network: random 2x8 3x6 7x1, small: {network: random 2x3 3x2 7x1}}
  gradient: {job: gradient, network: ring 20, small: {network: ring 10}}
  batch: {job: batch, network: drug, networks: 100, small: {network: ring 3, networks: 4}}
  long-run: {job: long_run, network: ring 16, small: {network: ring 4}}
  passage: {job: passage, network: ring 18, small: {network: ring 4}}
  simulation: {job: simulation, network: drug, paths: 100000, horizon: 100, small: {paths: 500, horizon: 6}}
  simulation-jit: {job: simulation, network: drug, paths: 100000, horizon: 100, max_events: 352, small: {paths: 500, horizon: 6}}
  statistics: {job: statistics, network: drug, paths: 1000000, horizon: 6, small: {paths: 500}}
  statistics-large: {job: statistics, network: ring 100, paths: 20000, horizon: 2, small: {network: ring 20, paths: 200}}
  statistics-rules: {job: statistics, network: contacts 200, paths: 20000, horizon: 2, small: {network: contacts 30, paths: 200}}
  likelihood: {job: likelihood, network: random 2x1 3x1, subjects: 50000, small: {subjects: 1500}}
  clique-tree: {job: clique_tree, network: chain 200, small: {network: chain 5}}
  mean-field: {job: mean_field, network: grid 20 20, small: {network: chain 3}}
  importance: {job: importance, network: drug, samples: 65536, small: {network: ring 3, samples: 32768}}
  gibbs: {job: gibbs, network: ring 20, samples: 20480, chains: 512, warmup: 20, small: {network: ring 3, samples: 2048, chains: 32}}
