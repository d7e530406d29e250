seed: 0
studies: 100
subjects: 400
visits: 8
gap: [0.5, 1.5] # the time between visits is uniform in this range
hidden: [Wear]
model:
  variables:
    Wear:
      states: [low, high]
      initial: low
      intensities: [[0, 0.25], [0, 0]]
    Alarm:
      states: ["off", "on"]
      parents: [Wear]
      initial: "off"
      intensities:
        - {given: {Wear: low}, matrix: [[0, 0.15], [1, 0]]}
        - {given: {Wear: high}, matrix: [[0, 1], [0.2, 0]]}
    Noise:
      states: [quiet, loud]
      parents: [Wear]
      initial: quiet
      intensities:
        - {given: {Wear: low}, matrix: [[0, 0.2], [0.8, 0]]}
        - {given: {Wear: high}, matrix: [[0, 0.8], [0.15, 0]]}
