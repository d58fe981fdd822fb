"""The likelihoods that the estimators share, and their optimisers."""
