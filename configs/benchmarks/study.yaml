# A folder with pbc.csv (reshaped from `pbcseq` of R's survival, under the LGPL), pbc.yaml and an
# independent fit, answers.json. They are not part of this project.
folder: ../shared/data/pbc
flags: --observed panel --exact-entry death=dead
covariates: [age, trt]
cores: 2
most_starts: 12
most_seconds_to_learn: 300
most_for_frailty: 1.5
