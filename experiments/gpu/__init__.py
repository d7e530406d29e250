"""The checks for a GPU: one that needs a card, and one that needs only its compiler."""
