"""A mode on the boundary, where the sandwich fails (Giordano and Broderick, D.1)."""
