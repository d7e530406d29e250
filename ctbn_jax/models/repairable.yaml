# A pumping station. It works while two of its three pumps do, and it has power: from the Mains, or
# else from the Backup, a standby unit that wears ten times faster when it has to run.
# One crew does all repairs. It works on the first broken part in this file's order.
format: ctbn/1
name: repairable
time_unit: hour
variables:
  Mains:
    states: [up, down]
    initial: up
    intensities: [[0, 2e-5], [0.5, 0]]
  Backup:
    states: [up, down]
    parents: [Mains]
    initial: up
    intensities:
      - given: {Mains: up}
        matrix: [[0, 5e-6], [0.5, 0]]
      - given: {Mains: down}
        matrix: [[0, 5e-5], [0, 0]]
  PumpA:
    states: [up, down]
    parents: [Mains, Backup]
    initial: up
    intensities:
      - given: {Mains: up, Backup: up}
        matrix: [[0, 1e-5], [1, 0]]
      - given: {Mains: down}
        matrix: [[0, 1e-5], [0, 0]]
      - given: {Mains: up, Backup: down}
        matrix: [[0, 1e-5], [0, 0]]
  PumpB:
    states: [up, down]
    parents: [Mains, Backup, PumpA]
    initial: up
    intensities:
      - given: {Mains: up, Backup: up, PumpA: up}
        matrix: [[0, 1e-5], [1, 0]]
      - given: {Mains: down}
        matrix: [[0, 1e-5], [0, 0]]
      - given: {Mains: up, Backup: down}
        matrix: [[0, 1e-5], [0, 0]]
      - given: {Mains: up, Backup: up, PumpA: down}
        matrix: [[0, 1e-5], [0, 0]]
  PumpC:
    states: [up, down]
    parents: [Mains, Backup, PumpA, PumpB]
    initial: up
    intensities:
      - given: {Mains: up, Backup: up, PumpA: up, PumpB: up}
        matrix: [[0, 3e-5], [1, 0]]
      - given: {Mains: down}
        matrix: [[0, 3e-5], [0, 0]]
      - given: {Mains: up, Backup: down}
        matrix: [[0, 3e-5], [0, 0]]
      - given: {Mains: up, Backup: up, PumpA: down}
        matrix: [[0, 3e-5], [0, 0]]
      - given: {Mains: up, Backup: up, PumpA: up, PumpB: down}
        matrix: [[0, 3e-5], [0, 0]]
