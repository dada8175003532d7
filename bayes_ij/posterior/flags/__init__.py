"""Private. When not to trust a row: one file for each family of doubts."""
