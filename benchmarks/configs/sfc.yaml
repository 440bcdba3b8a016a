# The SFC flow's layers, with the short schedule of the ablations.
layers: all
epochs: 10
shift_pixels: 1
overrides:
  MVAU_0: {codebooks: 98}
  MVAU_1: {codebooks: 32}
  MVAU_2: {codebooks: 16}
  MVAU_3: {codebooks: 16}
