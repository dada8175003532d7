"""Poisson random effects against simulated truth (Giordano and Broderick, 4.1)."""
