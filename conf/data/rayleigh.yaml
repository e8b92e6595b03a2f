defaults:
  - fig3

scenarios: [rayleigh]
