"""One fit from the fits to several imputed data sets."""
