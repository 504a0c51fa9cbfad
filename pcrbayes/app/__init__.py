"""The page in the browser, on which a project is made and changed.

The `workspace` holds the one open project. Each gesture in the browser becomes one of the
`actions`, which returns a new project. The `views` describe what follows from it, and the scripts
in `static` draw that. No number is computed here.
"""
