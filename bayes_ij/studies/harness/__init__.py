"""Private. What every study shares: its data, its workers, its fits and its report."""
