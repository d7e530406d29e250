# The made-up study of docs/study.md. Nothing here is a clinical finding.
seed: 0
subjects: 500
years: 10
missing: 0.05 # of the cells after a first visit
model:
  time_unit: year
  terminal: death=dead
  variables:
    pressure:
      states: [normal, high]
      initial: [0.6, 0.4]
      transitions:
        - {from: normal, to: high, rate: 0.1, ratios: {"kidney=reduced,failing": 4}}
        - {from: high, to: normal, rate: 0.25}
    kidney:
      states: [normal, reduced, failing]
      initial: [0.75, 0.2, 0.05]
      transitions:
        - {from: normal, to: reduced, rate: 0.05, ratios: {pressure=high: 4}}
        - {from: reduced, to: failing, rate: 0.12}
        - {from: reduced, to: normal, rate: 0.15}
        - {from: failing, to: reduced, rate: 0.1}
    anaemia:
      states: [absent, present]
      initial: [0.85, 0.15]
      transitions:
        - {from: absent, to: present, rate: 0.08, ratios: {kidney=failing: 6}}
        - {from: present, to: absent, rate: 0.3}
    death:
      states: [alive, dead]
      initial: alive
      transitions:
        - {from: alive, to: dead, rate: 0.02, ratios: {kidney=failing: 6}}
  covariates:
    age:
      reference: 60
      effects: [{rates: [death], log_hazard_ratio: 0.06}]
    treated:
      effects: [{rates: [kidney=reduced->failing], log_hazard_ratio: -0.7}]
