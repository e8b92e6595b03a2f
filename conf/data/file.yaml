# Your own channels: also set data.file and data.snr_db.
defaults:
  - fig3

scenarios: []
