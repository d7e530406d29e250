"""The parts of `read_table`: a source becomes a grid of cells, and then cells get their meaning."""
