"""Boolean networks, in the files of MaBoSS and BoolNet."""
