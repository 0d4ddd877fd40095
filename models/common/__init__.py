"""Parts that the models are built from. No module here is a model itself."""
