"""The compiled forms of losses. `base.pyx` is their interface, and `Datafit.compiled` makes them."""
