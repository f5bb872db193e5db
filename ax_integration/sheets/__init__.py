"""Batches out, results in."""
