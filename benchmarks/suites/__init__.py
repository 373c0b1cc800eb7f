"""One module for each suite: its docstring, `cases(config)` and `targets(rows)`."""
