# The drug network, cut into slices of equal length. Times between slices go to the nearest one.
model: drug
observations: [Hungry=no@0.9137, Drowsy=yes@3.1419]
times: [0.5231, 1.7093, 2.8777, 4.2513, 5.9871]
steps: [1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001]
repeats: 3
