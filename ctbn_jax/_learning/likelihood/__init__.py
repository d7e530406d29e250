"""The likelihood of a table of data, with many subjects side by side."""
