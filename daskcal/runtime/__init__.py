"""Scheduler choice, chunk planning, rounds and progress."""
