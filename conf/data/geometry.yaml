# Placed arrays and spherical waves. Move them as in +data.settings.rx_position=[6,4,1.5].
defaults:
  - fig3

scenarios: [geometry]
