"""The compiled path driver. `driver.pyx` describes the method."""
