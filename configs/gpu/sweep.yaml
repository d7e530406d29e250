# python -m experiments.gpu.compile --config configs/gpu/sweep.yaml
# Whether the compiler stalls can depend on the size, so run this after changing how joint states are summed.
most_seconds: 30
groups:
  - kernels: [gradient]
    networks: [ring 4, ring 5, ring 6, ring 7, ring 8, ring 9, ring 10, ring 11, ring 12, ring 13, ring 14, ring 15, ring 16,
               ring 17, ring 18, ring 19, ring 20, ring 21, ring 22, ring 23, ring 24, ring 25, ring 26, ring 27]
  - kernels: [marginals]
    networks: [ring 4, ring 6, ring 8, ring 10, ring 12, ring 14, ring 16, ring 18, ring 21, ring 22, ring 24, ring 26, ring 28]
  - kernels: [smoothing]
    networks: [ring 5, ring 11, ring 17, ring 20, ring 23, ring 27]
  - kernels: [long_run, passage]
    networks: [ring 7, ring 13, ring 16, ring 19, ring 22, ring 25]
  - kernels: [marginals, gradient, batch, long_run]
    networks: [random 2x10 3x4, random 3x13, random 2x4 3x3 4x2 5x2 11x1]
    precisions: [float32]
  - kernels: [evidence_gradient, expected, reward, likelihood, implicit, long_run_gradient]
    networks: [ring 21]
  - kernels: [mean_field, mean_field_gradient]
    networks: [ring 1000]
  - kernels: [clique_tree, clique_tree_gradient]
    networks: [chain 200]
  - kernels: [importance, gibbs, simulation]
    networks: [ring 1000]
