# Error against time for the five methods of inference.
networks:
  drug:
    title: drug network (864 states)
    observe: ["Hungry=no@1", "Drowsy=yes@3"]
    times: [0.5, 1.5, 2.5]
  ring:
    title: ring of 16 spins
    shape: [16]
    times: [0.5, 1.5, 2.5]
  grid:
    title: 4 × 4 grid of spins
    shape: [4, 4]
    times: [0.5, 1.5, 2.5]
observed_at: [1.0, 2.0, 3.0]  # on the ring and the grid
observed_each: 2
recalculate_every: [1.0, 0.25]
importance: {samples: 1024}
gibbs: {samples: 512, warmup: 10}
rounds: [1, 16]
