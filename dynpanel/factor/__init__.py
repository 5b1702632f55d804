"""Dynamic panels whose errors have several common factors.

Section and equation numbers in this package are those of Juodis and Sarafidis (2014), *Fixed T
dynamic panel data estimators with multi-factor errors*. T counts the periods that have an equation,
L the unobserved factors, and k the slopes theta.
"""
