# Barometric pressure: Examples 2.1 to 2.4 of Nodelman, Shelton and Koller (2002).
# It starts as in Example 2.4.
format: ctbn/1
name: barometer
time_unit: hour
variables:
  Barometer:
    states: [falling, steady, rising]
    initial: [0, 0.5, 0.5]
    intensities: [[-0.21, 0.2, 0.01], [0.05, -0.1, 0.05], [0.01, 0.2, -0.21]]
