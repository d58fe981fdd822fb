"""Stored jobs and data sets, and the Celery workers that run the jobs."""
