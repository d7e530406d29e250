# Figure 2 of Nodelman, Shelton and Koller (2002).
horizon: 6
times: 60  # evenly spaced, after 0
t_star: 3  # the second subsystem curve of panel (a)
spacings: [1, 0.1]  # panel (b)
segments: [1, 2, 3, 4, 5, 6, 10, 12, 20, 30, 60]  # panel (c)
scenarios:
  no evidence: []
  evidence: [Hungry=no@1, Drowsy=yes@3]

# Read off the paper's figure.
paper:
  pain:  # at hours 0 to 6
    no evidence:
      exact: [1, 0.722, 0.479, 0.432, 0.471, 0.535, 0.602]
      linear: [1, 0.729, 0.483, 0.374, 0.343, 0.357, 0.386]
      subsystem: [1, 0.751, 0.598, 0.584, 0.616, 0.659, 0.701]
      subsystem, t* = 3: [1, 0.557, 0.442, 0.443, 0.5, 0.57, 0.636]
  divergence:  # by the number of segments
    no evidence:
      linear: {1: 0.1027, 2: 0.0427, 3: 0.0216, 4: 0.0172, 5: 0.0162, 6: 0.0153, 10: 0.0114, 12: 0.0103, 20: 0.0082, 30: 0.0074, 60: 0.0068}
      subsystem: {1: 0.0824, 2: 0.0389, 3: 0.0158, 4: 0.0093, 5: 0.0081, 6: 0.0084, 10: 0.0118, 12: 0.0131, 20: 0.0167, 30: 0.0191, 60: 0.022}
    evidence:
      linear: {3: 0.0269, 6: 0.0233, 12: 0.0173, 30: 0.0136, 60: 0.0128}
      subsystem: {3: 0.0155, 6: 0.0137, 12: 0.0171, 30: 0.0216, 60: 0.0238}
