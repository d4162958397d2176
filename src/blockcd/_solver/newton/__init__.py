"""Proximal Newton steps on a fixed set of coordinates: one loop, and the models that it minimises."""
