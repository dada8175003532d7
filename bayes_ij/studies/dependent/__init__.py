"""Panels, time series and joint tests: coverage, size, and the rates of the flag `dependent`."""
