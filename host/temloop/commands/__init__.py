"""One module a command, each with the public function that does its work."""
