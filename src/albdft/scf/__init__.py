"""Self-consistency, and the choice of settings."""
