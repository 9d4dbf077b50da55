"""What is done with draws."""
