"""Post-fit diagnostics: instrument strength, few clusters and implausible curves."""
