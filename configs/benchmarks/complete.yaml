# A random network, since causal-hub fails on a rate of zero. Each path has about 280 events.
sizes: [3, 3, 3, 3, 3, 3, 3, 3]
paths: 5000
horizon: 20.0
cores: 2
repeats: 5
