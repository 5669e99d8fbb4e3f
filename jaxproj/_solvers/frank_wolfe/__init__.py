"""Frank-Wolfe, which sees f only through greedy.

`adaptive.py` holds the options, and `guessed_faces.py` the default loop. That keeps a hull
of vertices for each block (`hulls.py`, on `wolfe.py`), carries the hulls to each new face
(`regrouping.py`) and to the next solve (`warm_start.py`), and picks its next vertex by
`steering.py`. The variants that reproduce the paper's tables are in `paper/`.

Checkpoints hold the fields of `Memory`, `History`, `Hulls`, `Corrals` and `Mixture` by
name, so those names cannot change.
"""
