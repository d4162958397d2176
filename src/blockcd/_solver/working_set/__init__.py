"""Coordinate descent on a growing working set, with a view of the smooth part for each place that X can lie."""
