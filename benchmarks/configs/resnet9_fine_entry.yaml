# ResNet-9 with four times the resolution in its first replaced layer.
overrides:
  MVAU_1: {codebook_length: 2}
