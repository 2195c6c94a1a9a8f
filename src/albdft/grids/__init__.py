"""Elements, grids and the separable maps between them."""
