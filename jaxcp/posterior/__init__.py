"""What is read off the draws: changes, forecasts and diagnostics."""
