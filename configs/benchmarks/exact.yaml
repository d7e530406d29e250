cores: 2
repeats: 3
time: 1.0
rings: [8, 12, 16, 20]  # against SciPy; the targets are on the last
large_ring: 24          # against its closed form
random_sizes: [3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3]
