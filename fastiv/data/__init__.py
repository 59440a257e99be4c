"""Formulas, frames and files become blocks of rows."""
