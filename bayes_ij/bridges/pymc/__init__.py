"""The bridge to PyMC."""
