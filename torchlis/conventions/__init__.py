"""What every public function shares: how arguments are read, seeds, autograd and progress."""
