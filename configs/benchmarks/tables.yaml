# Loading clean CSV files, against pandas.read_csv.
rows: 1000000
seed: 0
cores: 1
repeats: 5
at_most: 3
files:
  # One variable with one-digit states: nearly all the work is in the times and the ids.
  panel: {rows_per_subject: 5, variables: 1, states: ["1", "2", "3", "4"], id: "{}"}
  named subjects: {rows_per_subject: 5, variables: 1, states: ["1", "2", "3", "4"], id: "P{:07}"}
  network: {rows_per_subject: 60, variables: 8, states: [low, medium, high], id: "{}"}
