"""The albdft command."""
