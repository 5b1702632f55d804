"""What is done with any results: long-run effects, forecasts, comparisons, plots, the bootstrap."""
