"""Estimators that regularise an estimated operator."""
