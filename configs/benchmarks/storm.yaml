cores: 1
ring: 18
time: 1.0
spins_down: [2, 4, 18]  # a passage ends when this many neighbours are down; Storm's time grows with it
repeats: 5
storm_repeats: 1
