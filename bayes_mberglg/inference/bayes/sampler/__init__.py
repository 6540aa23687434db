"""The posterior as compiled code for nutpie. docs/sampler.md states its equations."""
