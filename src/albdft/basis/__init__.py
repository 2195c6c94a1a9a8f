"""Generation of the adaptive local basis."""
