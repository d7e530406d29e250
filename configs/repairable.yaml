model: repairable
down: Failed=yes
mission: 87600 # ten years, in hours
closed_form: # three equal pumps, with power that never fails
  failure: 1.0e-5
  repair: 1.0
  tolerance: 1.0e-12
