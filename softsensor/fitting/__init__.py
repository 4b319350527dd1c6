"""Fits values of a config to recorded runs.

`free` turns the user's names into `coordinates`. `predictions` replays a run with trial values, `criterion` says how
good its predictions were, and `search` improves them. `solver` runs the search on the right readings, which `opening`
helps to choose. `precision` and `held_out` judge the result, and `tuned` writes it. `fit` puts these together.
"""
