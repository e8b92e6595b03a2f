# The benchmark for channel estimation: 3 users, 8 antennas and 100 elements.
defaults:
  - fig3

scenarios: [pilots]
