"""The physical problem, apart from any discretisation."""
