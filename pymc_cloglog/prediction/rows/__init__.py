"""Read the user's new rows, and check them against the fit.

`reading` sorts the user's table or dict into a value for each input, `data_values` converts the
values of each ``pm.Data``, and `checks` raises or warns if the result does not suit the prediction.
"""
