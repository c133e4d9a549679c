"""Fitting sums of exponentials.

`fitting` is the way in. A `Model` holds the rates, and `projection` finds their best coefficients.
`esprit` gives the first rates, and `refinement` moves them to the nearest least-squares fit.
`search` adds, drops and trades terms, and `order_selection` says which terms are real. `noise` and
`uncertainty` give standard errors, `diagnostics` the warnings, and `report` the result.
"""
