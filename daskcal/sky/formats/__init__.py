"""Readers of sky-model files. Each gives records for `Components.from_records`."""
