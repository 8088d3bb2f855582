"""Any number of users served, under the span test.

A rate is Σ Φ·ω over ranks and levels. Φ (`ranks.py`) depends on the gains and the SNR alone, and ω
(`chain.py`) on α and the number of users alone.
"""
