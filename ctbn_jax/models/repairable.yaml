# A pumping station. It works while two of its three pumps do, and it has power: from the Mains, or
# else from the Backup, a standby unit that wears ten times faster when it has to run.
# One crew does all repairs. It works on the first broken part in this file's order.
format: ctbn/1
name: repairable
time_unit: hour
derived:
  Failed: (2 of PumpA=down | PumpB=down | PumpC=down) | Mains=down & Backup=down
variables:
  Mains:
    states: [up, down]
    initial: up
    intensities: [[0, 2e-5], [0.5, 0]]
  Backup:
    states: [up, down]
    initial: up
    transitions:
      - {from: up, to: down, rate: 5e-6, ratios: {Mains=down: 10}}
      - {from: down, to: up, rate: 0.5, when: Mains=up}
  PumpA:
    states: [up, down]
    initial: up
    transitions:
      - {from: up, to: down, rate: 1e-5}
      - {from: down, to: up, rate: 1, when: Mains=up & Backup=up}
  PumpB:
    states: [up, down]
    initial: up
    transitions:
      - {from: up, to: down, rate: 1e-5}
      - {from: down, to: up, rate: 1, when: Mains=up & Backup=up & PumpA=up}
  PumpC:
    states: [up, down]
    initial: up
    transitions:
      - {from: up, to: down, rate: 3e-5}
      - {from: down, to: up, rate: 1, when: Mains=up & Backup=up & PumpA=up & PumpB=up}
