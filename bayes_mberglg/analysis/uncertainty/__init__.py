"""The draws of the parameters over which every analysis is written."""
