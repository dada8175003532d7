"""Private. Finding a fit's log-likelihood, combining its variables and computing it."""
