# Uniformization takes several minutes here.
cores: 2
variables: 14
rates: [1.0e-3, 1.0e+4]
time: 100.0
