"""Models as JSON. `codecs.py` and `values.py` have the kinds of value. The others have the fields of objects."""
