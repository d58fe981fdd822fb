"""What the methods share: plain regressions, their covariances, and the form of an estimate."""
