"""What every other package uses: types, checks of arguments, threads, costs and docstrings."""
