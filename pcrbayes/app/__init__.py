"""The page in the browser. It gathers files and choices, and `read` and `fit` do the rest."""
