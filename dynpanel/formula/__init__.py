"""From the text of a formula to an immutable `Spec`. The only code that knows patsy."""
