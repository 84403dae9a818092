"""Scores of predictions against what happened, for both the daemon and the backtest."""
