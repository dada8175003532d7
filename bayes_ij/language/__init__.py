"""The one language of names and formulas. It knows nothing of files."""
