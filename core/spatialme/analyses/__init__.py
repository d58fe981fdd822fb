"""Whole analyses: from a request and a table to a result."""
