"""Speed and memory beside other programs: python -m docs.studies.benchmarks --help."""
