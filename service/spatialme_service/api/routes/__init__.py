"""Thin routes: each checks the caller, then calls the store."""
