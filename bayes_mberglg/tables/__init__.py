"""Tables: reading them from files, and reshaping them for a model."""
