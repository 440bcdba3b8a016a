from finn_lutmu.estimate.folding import forget_own_folding  # noqa: F401
