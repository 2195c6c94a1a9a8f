"""Checks against planewave results that take too long for the tests."""
