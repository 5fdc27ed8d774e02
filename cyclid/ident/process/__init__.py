"""Process models: a gain, a few lags and a dead time."""
