"""What a model is: its link, its random terms, its parameters and their distributions."""
