# Shorter codebooks in the three replaced layers of ResNet-9 that no shortcut goes around.
overrides:
  MVAU_1: {codebook_length: 2}
  MVAU_4: {codebook_length: 4}
  MVAU_5: {codebook_length: 4}
