"""The simulation studies behind docs/validation.md: python -m benchmarks.validation"""
