cores: 2
ring: 18
large_ring: 20
large_times: [1.0, 10.0]
