# Are the samplers right, and are their error bars honest?
parts: [coverage, long_evidence, drug]
drug:
  reference: tests/data/drug_reference.json
  importance: {samples: 10000}
  gibbs: {samples: 4096, chains: 64, warmup: 30}
coverage:
  sizes: [2, 3, 2]
  observe: ["V0=s0@0.6", "V1=s0,s2@1..1.5", "V2=s0:0.2,s1:0.9@2"]
  times: [0.3, 0.9, 1.8]
  # A look-ahead smaller than the network leaves the weights and the resampling real work to do.
  importance: {lookahead: 3}
  gibbs: {warmup: 20}
  seeds_by_samples: {1024: 200, 16384: 20}
long_evidence:
  observations: 500
  spacing: 0.5
  variables: [Hungry, Drowsy, Pain]
  importance: {samples: 10000}
