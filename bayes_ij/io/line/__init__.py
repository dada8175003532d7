"""Private. A line of a model, such as normal_lpdf(y | a + b * x, sigma), over a fit."""
