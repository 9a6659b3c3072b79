"""A search for the local optima of one problem, from many starts.

`search.search` takes these steps:

1. `starts` makes guesses that differ from the user's, or from the best so far, in what
   leads to other optima.
2. `worker` solves from the user's guess in full, and *screens* each other one, to a low accuracy.
3. `optima` finds the distinct ones among them, and `worker` refines the best of those.
"""
