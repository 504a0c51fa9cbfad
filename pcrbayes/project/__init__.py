"""A project: the user's files, edits and question, from which the wells table is computed.

`state` defines a project, and `storage` its saved file. `study` computes the wells table in
stages: `opening` reads each file by itself, `joining` puts the measurements of all files together,
`set_up` applies the layouts and the edits, `measuring` calls raw signals, and `sheet` adds the
samples' covariates. `question` turns the user's answers into the options of `pcrbayes.fit`.

The page and ``pcrbayes fit PROJECT`` both go through `study`, so they fit the same table.
"""
