"""Release curves: the chance that a key is released, by its weight or count.

curve.py has the interface, and bernoulli.py the divergence that every curve is built on. The curves are pi*
(optimal.py), the paper's staircase form of SNAPS, or Smooth Norm-Aware Partition Selection (staircase.py),
our continuous form (snaps.py), and the ladder, which gives each key the best of several continuous curves
(ladder.py). The privacy of the last two rests on snaps_certificate.py. "The paper" is Harrison and
Manurangsi, "Optimal partition selection with Rényi differential privacy" (arXiv 2603.09167).
"""
