# python -m experiments.gpu.compile. A stall takes minutes, so the cap leaves room for a slow machine.
most_seconds: 75
groups:
  - kernels: [readme, simulation, importance, clique_tree]
    networks: [drug]
  - kernels: [gradient, passage_gradient, likelihood_gradient, marginalization]  # on the dense engine
    networks: [random 2x2 3x1]
    precisions: [float32]
  - kernels: [cohort_gradient]
    networks: [stages 4]
    limits:
      # A rate of 0.5 over a gap of 18 takes 7 squares. The way back recomputes each at most once.
      - turns: {squares: 7, checkpoints: 1, recompute: 1}
        arms: {underflow_check: 0}
        most_launches: 500
  - kernels: [marginals]
    networks: [ring 20]
    limits:  # on the matrix-free series
      - {loop: series, step: turns, unrolled: 2, least_steps_per_wait: 8}
      - {loop: turns, most_copies: 0}
  - kernels: [conditional, evidence_gradient, likelihood_gradient, gibbs, mean_field, path_gradient]
    networks: [ring 20]
  - kernels: [smoothing, batch_gradient, implicit_gradient, posterior_paths]
    networks: [ring 14]
  - kernels: [long_run, passage_gradient, passage_of_many]
    networks: [ring 15]
  - kernels: [held, expected, passage_curve]
    networks: [random 2x8 3x6 7x1]
    precisions: [float32]
  - kernels: [gradient]
    networks: [star 14, ring 27]
  - kernels: [simulation, path_gradient, importance]  # wide rules
    networks: [contacts 30]
  - kernels: [streamed_paths, streamed_statistics]
    networks: [drug]
    limits:  # four blocks of 16 steps, each unrolled
      - {loop: simulation, step: block, unrolled: 16, most_kernels_per_step: 4, least_steps_per_wait: 64}
  - kernels: [streamed_marginals]
    networks: [boolean 133]
    limits:
      - {loop: simulation, step: step, most_kernels_per_step: 12, least_steps_per_wait: 64}
  - kernels: [streamed_statistics]
    networks: [ring 100]
    limits:
      - {loop: simulation, step: step, least_steps_per_wait: 64}
  - kernels: [streamed_paths]  # a tree on counts, with a hub
    networks: [contacts 300]
    limits:
      - {loop: simulation, step: step, least_steps_per_wait: 64}
