"""Readers of pseudopotential files."""
