"""Panel vector autoregressions (Juodis 2018)."""
