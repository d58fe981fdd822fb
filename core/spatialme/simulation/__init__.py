"""Designs with known truth, the papers' presets, and summaries of replicates."""
