"""Where each library keeps its group effects, and what their prior is."""
