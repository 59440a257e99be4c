"""The grammar of a formula: its parts, its terms and each factor's syntax tree."""
