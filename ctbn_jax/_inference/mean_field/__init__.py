"""Mean field (Cohn, El-Hay, Friedman and Kupferman, JMLR 2010), written with public names only."""
