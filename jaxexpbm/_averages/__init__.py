"""The public functions of a series of averages: its likelihood, its residuals and its forecasts."""
