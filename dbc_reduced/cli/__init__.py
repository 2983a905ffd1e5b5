"""The command line: options in, text and files out.

`main` reads the `options`, `settings` turns them into a `Problem`, and `commands` solves it and reports.
"""
