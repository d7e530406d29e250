format: ctbn/1
name: drug
time_unit: hour
variables:
  Eating:
    states: ['no', 'yes']
    parents: [Hungry]
    initial: 'no'
    intensities:
    - given: {Hungry: 'no'}
      matrix:
      - [-0.01, 0.01]
      - [10.0, -10.0]
    - given: {Hungry: 'yes'}
      matrix:
      - [-2.0, 2.0]
      - [1.0, -1.0]
  Stomach:
    states: [empty, average, full]
    parents: [Eating]
    initial: empty
    intensities:
    - given: {Eating: 'no'}
      matrix:
      - [-0.02, 0.01, 0.01]
      - [0.3, -0.31, 0.01]
      - [0.01, 1.0, -1.01]
    - given: {Eating: 'yes'}
      matrix:
      - [-6.01, 6.0, 0.01]
      - [0.01, -3.01, 3.0]
      - [0.01, 0.01, -0.02]
  Hungry:
    states: ['no', 'yes']
    parents: [Stomach]
    initial: 'no'
    intensities:
    - given: {Stomach: empty}
      matrix:
      - [-2.0, 2.0]
      - [0.01, -0.01]
    - given: {Stomach: average}
      matrix:
      - [-0.01, 0.01]
      - [0.01, -0.01]
    - given: {Stomach: full}
      matrix:
      - [-0.01, 0.01]
      - [10.0, -10.0]
  Uptake:
    states: ['no', 'yes']
    initial: 'yes'
    intensities:
    - [0.0, 0.0]
    - [0.5, -0.5]
  Concentration:
    states: [low, medium, high]
    parents: [Stomach, Uptake]
    initial: low
    intensities:
    - given: {Uptake: 'no'}
      matrix:
      - [-0.02, 0.01, 0.01]
      - [0.25, -0.26, 0.01]
      - [0.01, 0.5, -0.51]
    - given: {Stomach: empty, Uptake: 'yes'}
      matrix:
      - [-2.01, 2.0, 0.01]
      - [0.01, -1.01, 1.0]
      - [0.01, 0.01, -0.02]
    - given: {Stomach: average, Uptake: 'yes'}
      matrix:
      - [-1.01, 1.0, 0.01]
      - [0.01, -2.01, 2.0]
      - [0.01, 0.01, -0.02]
    - given: {Stomach: full, Uptake: 'yes'}
      matrix:
      - [-0.51, 0.5, 0.01]
      - [0.01, -4.01, 4.0]
      - [0.01, 0.01, -0.02]
  Barometer:
    states: [falling, steady, rising]
    initial: falling
    intensities:
    - [-0.21, 0.2, 0.01]
    - [0.05, -0.1, 0.05]
    - [0.01, 0.2, -0.21]
  Pain:
    states: ['no', 'yes']
    parents: [Concentration, Barometer]
    initial: 'yes'
    intensities:
    - given: {Concentration: low, Barometer: falling}
      matrix:
      - [-6.0, 6.0]
      - [0.1, -0.1]
    - given: {Concentration: low, Barometer: steady}
      matrix:
      - [-1.0, 1.0]
      - [0.1, -0.1]
    - given: {Concentration: low, Barometer: rising}
      matrix:
      - [-6.0, 6.0]
      - [0.1, -0.1]
    - given: {Concentration: medium, Barometer: falling}
      matrix:
      - [-1.0, 1.0]
      - [0.3, -0.3]
    - given: {Concentration: medium, Barometer: steady}
      matrix:
      - [-0.3, 0.3]
      - [0.3, -0.3]
    - given: {Concentration: medium, Barometer: rising}
      matrix:
      - [-1.0, 1.0]
      - [0.3, -0.3]
    - given: {Concentration: high}
      matrix:
      - [-0.01, 0.01]
      - [2.0, -2.0]
  Drowsy:
    states: ['no', 'yes']
    parents: [Concentration]
    initial:
    - given: {Pain: 'no'}
      probabilities: [0.9, 0.1]
    - given: {Pain: 'yes'}
      probabilities: [0.3333333333333333, 0.6666666666666666]
    intensities:
    - given: {Concentration: low}
      matrix:
      - [-0.17, 0.17]
      - [0.5, -0.5]
    - given: {Concentration: medium}
      matrix:
      - [-0.33, 0.33]
      - [0.33, -0.33]
    - given: {Concentration: high}
      matrix:
      - [-1.0, 1.0]
      - [0.1, -0.1]
