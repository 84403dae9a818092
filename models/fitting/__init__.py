"""Fitting methods that several model kinds share."""
