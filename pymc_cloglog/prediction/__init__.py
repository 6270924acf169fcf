"""Predict from a fit at the rows that the user gives, and return labelled draws.

The public functions are in `predict`, `curves`, `paths`, `competing_risks` and `set_data`. A
prediction takes these steps:

1. `lookup` finds the forest or the likelihood that the user means.
2. `rows` turns the user's table into a value for each input of the model, and checks it.
3. `evaluation` computes the model's expressions in blocks of rows and draws. `groups` supplies the
   effects of groups that the fit never saw.
4. `outcomes` makes the outcome's distribution from those values, and asks it for the quantity.
"""
