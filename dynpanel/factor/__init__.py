"""Dynamic panels whose errors have several common factors (Juodis and Sarafidis 2014)."""
