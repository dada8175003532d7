"""The total error where the prior matters: its coverage, and its cost where it does not."""
