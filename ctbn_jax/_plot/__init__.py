"""Pictures. They need the `plot` extra, and `ctbn_jax.plot` lists the public ones."""
