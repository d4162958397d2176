"""Summary statistics of a genome-wide association study, and the correlations of their variants in a reference."""
