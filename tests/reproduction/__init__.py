"""The papers' simulation tables, reproduced with the public API: python -m tests.reproduction."""
