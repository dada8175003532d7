"""Bayesian quantile regression (Yang, Luo and Ji, A.4), where the posterior sd is arbitrary."""
