"""From a DataFrame and a Spec to a Design: periods-by-entities arrays and their sample."""
