"""Stored settings, files and databases."""
