"""Defaults and choices that Python and the command share. `--help` reads them: import nothing."""

ALPHA = 0.5
TAU = 0.75
TOL = 1e-3
MAX_NUM_ITER = 5000
PRIOR_WEIGHT = 1.0
BLOCK_SIZE = 192

BACKENDS = ("auto", "cuda", "cpu", "numpy")
CONTRASTS = ("T1w", "T2w", "FLAIR")
FEATURES = ("filters", "dinov2")
METRICS = ("euclidean", "grid")
