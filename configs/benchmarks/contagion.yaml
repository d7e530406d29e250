people: 1000
contacts: 2  # that each newcomer makes, in a Barabási–Albert graph
infected: 0.1
parameters: {beta: 0.5, gamma: 1.0}
horizon: 5.0
paths: 2000
repeats: 3
