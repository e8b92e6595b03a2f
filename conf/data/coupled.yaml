# Dipoles a quarter of a wavelength apart, which couple. Change that by +data.settings.spacing=0.5.
defaults:
  - fig3

scenarios: [coupled]
