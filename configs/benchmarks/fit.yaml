# cav.csv comes with the R package msm, under the GPL, and is not part of this project. To make it:
#   Rscript -e 'write.csv(msm::cav, "cav.csv", row.names = FALSE)'
cav: cav.csv
copies: 100
stretch: 0.001 # copy k has its times multiplied by 1 + k * stretch
# msm's fnscale, for each copy of the data. All the copies get the fastest on one that does not fail.
fnscales: [50, 200, 800, 2000, 4000]
rates: # the starting values in msm's manual
  - [0, 0.25, 0, 0.25]
  - [0.166, 0, 0.166, 0.166]
  - [0, 0.25, 0, 0.25]
  - [0, 0, 0, 0]
speedup: 5
one_copy: 1.5
