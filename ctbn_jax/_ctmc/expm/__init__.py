"""The exponential of a generator. No exponential series stands outside this folder."""
