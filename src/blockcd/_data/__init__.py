"""The user's X: frames, names and levels, and the matrices that hold it in memory and outside it."""
