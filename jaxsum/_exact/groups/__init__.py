"""Any number of users served, under the span test: equation (9) of docs/model.md.

A rate is Σ Φ·ω over the ranks r and a few fixed levels b_j of β / n. Φ (`ranks.py`) depends on the
gains and the SNR alone, and ω (`chain.py`) on α and the number of users alone.
"""
