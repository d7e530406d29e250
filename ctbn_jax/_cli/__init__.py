"""The `ctbn` command. Its modules import JAX only inside `run`, so that help is instant."""
