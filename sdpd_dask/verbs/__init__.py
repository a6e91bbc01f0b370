"""One module for each public function. Those that do work are a `skeleton.Job`."""
