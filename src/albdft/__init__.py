"""Kohn-Sham density functional theory in the adaptive local basis."""
