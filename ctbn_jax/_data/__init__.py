"""What is known of a process: evidence, paths and their statistics."""
