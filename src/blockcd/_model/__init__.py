"""The canonical problem, and what a result knows, predicts and prints."""
