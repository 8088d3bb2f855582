"""Large batches of groups under `cus` or `rus`, from one table.

A served layer has the SINR s·z·β / n, where s is its mean SNR. Under these schemes the ranking
ignores the gains, so the distribution of z·β / n depends only on α and on the cell's number of
users K. A few numbers c describe it, and a layer's rate is linear in them:

    rate = Σ_q c_q(K, α) · v_q(s)                              (equation 10 of docs/model.md)

`table.py` works out c once for every K, at the thresholds of `thresholds.py`. `bases.py` says what
c and v are, for Shannon's rate and for a link table. `rates.py` interpolates c in α, and sums.
"""
