"""The estimators, by family. A public function's file has its name."""
