# MaBoSS's models are not part of this project. Put NAME.bnd and NAME.cfg in this folder, from
# github.com/sysbio-curie/MaBoSS.
folder: ../shared/boolean
time: 10.0
repeats: 3
models:
  prostate: {paths: 20000, module: cmaboss_256n, speedup: 25}
  metastasis: {paths: 200000, module: cmaboss, speedup: 10}
