"""Ax's parameters as tensors, and which designs may be suggested."""
