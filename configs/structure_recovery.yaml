# Arcs that `learn` recovers, against the number of simulated paths.
model: drug
horizon: 24
paths: [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000]
repeats: 20
seed: 0
