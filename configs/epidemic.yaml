people: 1000
contacts: 3 # that each new person makes, as the graph grows
parameters: {beta: 0.3, gamma: 1.0}
first_cases: 5 # the people who joined last
horizon: 15.0
paths: 1000
fitted_paths: 20
seed: 0
club:
  parameters: {beta: 0.3, gamma: 0.2}
  first_case: P0
  tests: ["P5=I@1.5", "P33=S@1.5", "P2=S@1", "P11=S:0.1,I:0.9,R:0.1@2"]
  at: 2.0
  samples: 20000
  simulated: 200000 # paths for a check, by rejection
