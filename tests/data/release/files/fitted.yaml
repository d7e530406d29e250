format: ctbn/1
name: clinic
time_unit: year
variables:
  grade:
    states: [mild, moderate, severe]
    initial: [0.6, 0.3, 0.09999999999999999]
    intensities:
    - [-0.190445400433, 0.19044540043279198, 0.0]
    - [0.09493184504950178, -0.285377245482, 0.19044540043279198]
    - [0.0, 0.1, -0.1]
    misclassification:
    - [0.864228093782923, 0.13577190621707708, 0.0]
    - [0.0, 1.0, 0.0]
    - [0.0, 0.0, 1.0]
fixed:
- {variable: grade, from: severe, to: moderate}
tied:
- - {variable: grade, from: mild, to: moderate}
  - {variable: grade, from: moderate, to: severe}
covariates:
  age:
    effects:
    - rates:
      - {variable: grade, from: moderate, to: mild}
      log_hazard_ratio: -0.2275169924017918
  site:
    levels: [N, S]
    effects:
    - level: S
      rates:
      - {variable: grade, from: mild, to: moderate}
      - {variable: grade, from: moderate, to: severe}
      log_hazard_ratio: 0.834937282896666
