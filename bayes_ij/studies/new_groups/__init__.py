"""Errors under new groups: the IJ with the clusters' log prior, against truth and the exact IJ."""
