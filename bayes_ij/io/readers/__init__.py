"""Private. One reader for each format of fit, and telling the formats apart."""
