model: drug
horizon: 8.0
drowsy_limit: 4.0 # expected hours of drowsiness within the horizon
rates: # each with the least and the most that a formulation can give
  Uptake=no->yes: [0.001, 2.0] # a further dose starts
  Uptake=yes->no: [0.2, 20.0] # a dose has been taken up
learning_rate: 0.06
rounds: 15 # updates of the limit's price
steps: 20 # in each round
penalty: 3.0
grid: 15 # points along each rate, for the check and the picture
