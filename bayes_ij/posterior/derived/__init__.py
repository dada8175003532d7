"""Private. What a finished analysis also gives: influence, tests, adjusted draws, convergence."""
