# Is each approximate method right whenever it does not warn, and quiet where it is easy?
methods:
  importance: {}
  gibbs: {samples: 4096}
  clique-tree: {}
hard:
  - {family: cascade, count: 30, length: 6, observe: "Alarm=ok->bad@1"}
  - {family: cascade, count: 30, length: 29}
  - {family: cascade, count: 30, length: 10, branches: 2}
  - {family: common_cause, count: 30, pumps: 3}
  - {family: coupled, count: 30, length: 9}
  - {family: decades, count: 30, sizes: [2, 3, 2, 2, 3, 2, 2], span: [3.0e-5, 30]}
easy:
  - {family: decades, count: 30, sizes: [2, 3, 2, 2, 3, 2, 2], span: [0.2, 2]}
  - {family: spins, count: 10, length: 10}
