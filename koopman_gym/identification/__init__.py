"""From episodes to a model.

A `Method` (`method.py`) proposes ways to fit, and each way gives a `Model` (`model.py`), which runs
freely, becomes a System and is saved. `sindy/`, `narx/` and `edmd/` hold the methods and their
models. `choice.py` is the rule that chooses among them, by the errors that `validation.py` finds.
"""
