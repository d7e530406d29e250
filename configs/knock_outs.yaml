model: cell_fate.bnet # beside this file
start: {Growth: "1", Damage: "1", Gate: "1"} # all other nodes start at 0
target: Death=1@10
paths: 20000 # for each knock-out
ranking_paths: 400000
top: 10
seed: 0
