defaults:
  - fig3

scenarios: [fig4]
