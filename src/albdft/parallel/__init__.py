"""Who works on which element, and the clock."""
