"""Bounds for losses with too many pieces to list, such as sums of hinges.

`polynomial` writes the loss over signs and `setting` puts it beside the facts that can be used. `bound` and
`cuts` give the safe side; `patterns`, `supports` and `tangents` give a member of the set and the other side.
`pieces` closes the gap where the pieces can still be listed.
"""
