"""Private. When not to trust a row: the flags, and the evidence that they read."""
