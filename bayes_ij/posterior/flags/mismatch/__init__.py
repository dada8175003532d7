"""Private. Doubts that the log-likelihood is the one that gave the draws."""
