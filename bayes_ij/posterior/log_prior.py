"""Moved to `posterior.groups.log_prior`."""

from bayes_ij.posterior.groups.log_prior import cluster_log_prior

__all__ = ["cluster_log_prior"]
