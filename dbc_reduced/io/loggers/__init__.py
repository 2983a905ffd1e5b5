"""The tables of data loggers: a row for each time, and a column for each sensor.

No make has a parser of its own. `sheet` finds the table in the file by the shape of its cells, `times` and
`stamps` turn one column into seconds, and `log` reads the others. What can be read in two ways is refused.
"""
