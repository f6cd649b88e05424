"""From a record of MVs and PVs to a model, by the error of the simulated response.

Each PV is fitted on its own, as a level plus one element per MV. Times are seconds throughout;
`result.py` puts them in the model's time unit.
"""
