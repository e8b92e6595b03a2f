"""What callers hold: channels, panels and solutions, and the rates and utilities that score them."""
