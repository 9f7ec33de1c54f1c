"""Consensus calibration over frequency, by ADMM (Yatawatta, Diblen, Spreeuw and Koopmans 2018)."""
