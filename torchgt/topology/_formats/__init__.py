"""Reading graphs and weights from files."""
