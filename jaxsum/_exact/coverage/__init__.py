"""The chance of being served above an SINR, and the throughput of a link table, its weighted sum.

Each user's comes from its characteristic function (`transform.py`), for pairs and for groups. The
paper's schemes pool their pairs' sum into a plain mean of the cell's tails (`pairs.py`).
"""
