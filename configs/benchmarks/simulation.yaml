repeats: 9
drug: {horizon: 100.0, paths: 100000, max_events: 352}  # about 224 events a path
short: {horizon: 6.0, paths: 500000}                    # about 20
slow_peers: {causal-hub: 2000, pyAgrum: 30}             # paths, at the drug's horizon
rings: [10, 1000]  # the targets compare the last with the first
ring_events: {path: 2000, all: 4000000}
streamed: {horizon: 6.0, paths: 10000000}
