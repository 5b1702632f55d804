"""The papers' simulation tables, reproduced: python -m docs.studies.reproduction."""
