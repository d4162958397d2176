"""The methods of the paper, as written."""
