"""From episodes to a model.

`sindy/`, `narx/` and `edmd/` each hold a method and its kind of `Model` (`model.py`). `choice.py`
is the rule that chooses among them, by the errors that `validation.py` finds.
"""
